from pathlib import Path

import numpy as np
import pytest
from timing_files import DAY, make_psr, make_psrs, noted, refusal, write_positions, write_residuals

import bilby_nullstream as bn

PSR = make_psr()


@pytest.mark.parametrize(
    ("header", "scales", "unit"),
    [
        ("MJD,residual (us),error (us)", (1e6, 1e6), None),
        ("# mjd,res [ns],err [µs]", (1e9, 1e6), None),
        ("toa,resid_s,toaerr_us", (1, 1e6), None),
        ("MJD,residual (ms),error", (1e3, 1e3), None),
        ("MJD,residual,error", (1, 1), None),
        ("", (1, 1), None),
        ("", (1e6, 1e6), "us"),
        ("bat,post,err", (1, 1e6), "s,us"),
        ("MJD,residual (us),error (us)", (1e6, 1e6), "s"),
    ],
)
def test_stated_or_certain_units(tmp_path, header, scales, unit):
    path = write_residuals(tmp_path / "B1855+09_resid.csv", PSR, header, scales)
    array = bn.read_array(path, residual_unit=unit)
    (pulsar,) = array
    assert pulsar.name == "J1857+0943"
    np.testing.assert_allclose(pulsar.toas, PSR.toas, rtol=1e-14)
    np.testing.assert_allclose(
        [pulsar.residuals, pulsar.errors], [PSR.residuals, PSR.toaerrs], 1e-9
    )
    assert pulsar.design_matrix.shape == (60, 8)
    assert noted(array, "proper motion and parallax were marginalised")


@pytest.mark.parametrize(
    ("header", "scales", "advice"),
    [
        ("MJD,residual,error", (1e6, 1e6), "residual_unit="),
        ("MJD,residual,error", (1e3, 1e3), "residual_unit="),
        ("", (1, 1e6), "residual_unit="),
        ("MJD,residual (s),error", (1, 1e6), "residual_unit="),
        ("MJD,residual (s),error (s)", (1e6, 1e6), "microseconds"),
        ("MJD,residual (turns),error (us)", (1, 1e6), "'turns'"),
        ("MJD,a,b", (1, 1), "no column named residual"),
    ],
)
def test_doubtful_units_are_asked_for(tmp_path, header, scales, advice):
    path = write_residuals(tmp_path / "J1857+0943.csv", PSR, header, scales)
    assert advice in refusal(path) and path.name in refusal(path)


@pytest.mark.parametrize(("offset", "scale"), [(2400000.5, 1), (0, DAY)])
def test_julian_days_and_seconds(tmp_path, offset, scale):
    path = write_residuals(
        tmp_path / "J1857+0943.csv", make_psr(toas=PSR.toas * scale + offset * DAY)
    )
    np.testing.assert_allclose(bn.read_array(path).pulsars[0].toas, PSR.toas, rtol=1e-12)


def test_years_are_not_taken_for_days(tmp_path):
    path = write_residuals(tmp_path / "J1857+0943.csv", make_psr(toas=PSR.toas / 27))
    assert "line 2" in refusal(path) and "not an MJD" in refusal(path)


def test_one_table_with_every_pulsar_and_column(tmp_path):
    psrs = make_psrs()
    lines = ["pulsar mjd residual_s error_s freq_GHz backend Mmat_0 Mmat_1 snr"]
    for psr in psrs:
        columns = psr.toas / DAY, psr.residuals, psr.toaerrs, psr.freqs / 1e3, psr.backend_flags
        for row in zip(*columns, *psr.Mmat.T[:2], strict=True):
            lines.append(" ".join(map(str, [psr.name, *row, 9])))
    (tmp_path / "all.txt").write_text("\n".join(lines))
    assert "pulsar_positions=" in refusal(tmp_path)
    write_positions(tmp_path)
    table = (tmp_path / "positions.csv").rename(tmp_path / "where.csv")
    array = bn.read_array(tmp_path, pulsar_positions=table)
    for pulsar, psr in zip(array, psrs, strict=True):
        np.testing.assert_array_equal(pulsar.design_matrix, psr.Mmat[:, :2])
        np.testing.assert_array_equal(pulsar.backends, psr.backend_flags)
        np.testing.assert_allclose(pulsar.radio_frequencies, psr.freqs)
    np.testing.assert_allclose(array.positions, [psr.pos for psr in psrs])
    assert noted(array, "not used", "snr") and not noted(array, "quadratic")


@pytest.mark.parametrize(
    "text",
    [
        "PSRJ RAJ DECJ\nJ1857+0943 18:57:36.39 +09:43:17.2",
        "B1855+09 284.40163 9.72145",
        "name,ra,dec\nJ1857+0943,18.960109,9.72145",
        "name,ra,dec\nJ1857+0943,4.9637448,0.1696713",
    ],
)
def test_positions_in_any_unit(tmp_path, text):
    path = write_residuals(tmp_path / "J1857+0943.csv", PSR)
    (tmp_path / "positions.csv").write_text(text)
    np.testing.assert_allclose(bn.read_array(path).positions[0], PSR.pos, atol=2e-6)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("star", "name,ra,dec\nstar,18.96,9.72", "degrees, hours or radians"),
        ("J1857+0943", "name,ra (deg),dec\nJ1857+0943,18.96,9.72", "from where its name puts it"),
        ("J1857+0943", "name,ra (deg),dec\nJ0030+0451,7.6,4.9", "has no pulsar 'J1857+0943'"),
        ("star", "name,ra (deg),dec\nstar,7.6,4.9\nstar,7.6,5.9", "twice"),
    ],
)
def test_doubtful_positions(tmp_path, name, text, cause):
    path = write_residuals(tmp_path / f"{name}.csv", PSR)
    (tmp_path / "positions.csv").write_text(text)
    assert cause in refusal(path)


@pytest.mark.parametrize("row", ["57100,1.0,0", "57100,1.0,-1", "57100,nan,1", "57100,1.0"])
def test_a_bad_row_is_named(tmp_path, row):
    path = write_residuals(tmp_path / "J1857+0943.csv", PSR)
    path.write_text(path.read_text() + row)
    assert refusal(path).startswith(f"{path}: line 62")


def test_a_fault_about_a_pulsar_that_is_not_loaded_is_no_reason_to_refuse(tmp_path):
    names = ("J1909-3744", "J0030+0451", "J0613-0200")
    rows = [f"{name},{55000 + 99 * day},0.1,0.2\n" for name in names for day in range(5)]
    (tmp_path / "all.csv").write_text("pulsar,MJD,residual (us),error (us)\n" + "".join(rows))
    (tmp_path / "positions.csv").write_text(
        "name,ra,dec\nJ1909-3744,287.45,-37.74\nJ0030+0451,7.6,4.86\nJ0030+0451,7.6,5.86\n"
    )
    assert len(bn.read_array(tmp_path, include=names[0])) == 1
    assert "line 4, column 'name': 'J0030+0451' is given twice" in refusal(tmp_path)
    assert "has no pulsar 'J0613-0200'" in refusal(tmp_path, exclude=names[1])


def test_tempo2s_output_with_its_first_and_last_lines():
    folder = Path(__file__).parents[1] / "par_and_tim/general2-last-line"
    (pulsar,) = bn.read_array(folder, residual_unit="s,us")
    assert (len(pulsar.toas), pulsar.residuals[-1], pulsar.errors[0]) == (40, 8.901712e-07, 1e-6)
