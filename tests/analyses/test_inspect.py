from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from timing_files import make_psrs, products_differ_by, write_residuals

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.simulation.noise_draws import draw_noise


def test_shares_go_as_the_inverse_variance():
    array = bn.simulate_array(3, rms=np.array([1e-7, 2e-7, 2e-7]), toas=2000)
    inspection = bn.inspect(array, 1e-8)
    assert inspection.shares == pytest.approx([4 / 6, 1 / 6, 1 / 6])
    assert inspection.warnings == ()
    np.testing.assert_allclose(inspection.whitened_residuals[1], array.pulsars[1].residuals / 2e-7)
    assert inspection.table["chi2"][0] == pytest.approx(
        np.sum(array.pulsars[0].residuals ** 2) / 1e-14
    )


def test_misfits_and_outliers_are_named():
    array = bn.simulate_array(4, toas=1000)
    residuals = [scale * p.residuals for scale, p in zip([1, 2, 1e3, 1], array, strict=True)]
    residuals[3][5] = 8e-7
    inspection = bn.inspect(array.with_residuals(residuals))
    assert list(inspection.table["fits"]) == [True, False, False, True]
    lacking, units, outliers = inspection.warnings
    assert "SIM0001" in lacking and "SIM0002" in units and "units" in units
    assert outliers.endswith("SIM0003 (1)")


@pytest.mark.parametrize(
    ("option", "right", "wrong"),
    [
        ("dm", "temponest", "enterprise"),
        ("dm", "enterprise", "temponest"),
        ("chromatic", "temponest", "enterprise"),
        ("equad", "t2", "tn"),
        ("equad", "tn", "t2"),
    ],
)
def test_the_right_convention_is_named(option, right, wrong):
    psrs = make_psrs(epochs=100)
    keys = {"efac": 2, "log10_equad": -5.7, "dm_gp_log10_A": -11.5, "dm_gp_gamma": 2}
    if option == "chromatic":
        keys = {"chrom_gp_log10_A": -11.5, "chrom_gp_gamma": 2}
    noise = {psr.name: keys for psr in psrs}
    true, false = (
        bn.read_array(psrs, noise, **{f"{option}_convention": x}) for x in (right, wrong)
    )
    residuals = draw_noise(true, np.random.default_rng(0))
    assert bn.inspect(true.with_residuals(residuals)).warnings == ()
    warnings = bn.inspect(false.with_residuals(residuals)).warnings
    assert any(f"{option}_convention={right!r} " in warning for warning in warnings)


def test_eptas_dm_amplitudes_read_as_enterprises(data_folder):
    options = {"include": ["J1843-1113", "J1911+1347"], "dm_convention": "enterprise"}
    inspection = bn.inspect(bn.read_array(data_folder / "epta_dr2", **options))
    assert any("dm_convention='temponest'" in warning for warning in inspection.warnings)


def test_the_plot_shows_beyond_five_sigma_just_what_is_flagged(data_folder):
    names = ["J0751+1807", "J1744-1134"]
    inspection = bn.inspect(bn.read_array(data_folder / "epta_dr2", include=names))
    assert any(
        "backends scatter" in line and "J0751+1807 GM" in line for line in inspection.warnings
    )
    assert inspection.warnings[-1].endswith("in J1744-1134 (16, 15 by their epoch)")
    for axes, flagged in zip(inspection.figures()["residuals"].axes, [0, 16], strict=True):
        dots, crosses = (np.abs(line.get_ydata()) for line in axes.lines)
        assert dots.max() < 5 and np.count_nonzero(crosses > 5) == len(crosses) == flagged


def test_any_background_and_any_name_can_be_inspected_and_drawn(tmp_path):
    array = bn.simulate_array(2, toas=5000)
    array = replace(array, pulsars=[replace(array.pulsars[0], name=r"$\bad$"), array.pulsars[1]])
    alone, correlated, free = (
        bn.inspect(replace(array, background=background))
        for background in (
            bn.Background(-14),
            bn.Background(-14, correlations="hd"),
            bn.FreeBackground(),
        )
    )
    assert correlated.fits == alone.fits != free.fits
    assert "free background is left out" in free.array.notes[-1]
    figures = alone.figures()
    for figure in figures.values():
        figure.savefig(tmp_path / "figure.png")
    assert [axes.get_title()[:7] for axes in figures["residuals"].axes] == [r"$\bad$ ", "SIM0001"]


def test_the_command_writes_a_table_plots_and_feather_files(tmp_path, capsys):
    data, out, saved = (tmp_path / name for name in ("data", "out", "saved"))
    data.mkdir()
    for psr in make_psrs():
        write_residuals(data / f"{psr.name}.csv", psr)
    assert main(["inspect", str(data), "--outdir", str(out), "--write", str(saved)]) == 0
    printed = capsys.readouterr()
    assert "J1909-3744  287.448  -37.737" in printed.out and "no design matrix" in printed.err
    assert {path.name for path in out.glob("[!.]*")} == {
        "inspection.npz",
        "pulsars.ecsv",
        "array.png",
        "residuals.png",
    }
    table = Table.read(out / "pulsars.ecsv")
    assert (list(table["dof"]), table["span"].unit) == ([52] * 3, "yr")
    assert products_differ_by(bn.read_array(data), bn.read_array(saved)) < 1e-9
    assert main(["inspect", str(saved), "--outdir", str(out), "--write", str(saved)]) == 2
    assert "holds the data that are being read" in capsys.readouterr().err
