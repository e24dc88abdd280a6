import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import Planck18
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st

import bilby_nullstream as bn

YEAR = 365.25 * 86400
HEAD, ROW = "name,RA,Dec,z", "3C 66B,02:23:11.4,+42:59:31,0.0213"
WAVE = 2 / (1.05 * YEAR)


def read(folder, text, **options):
    (folder / "list.csv").write_text(text)
    return bn.read_targets(folder / "list.csv", **options)


@pytest.mark.parametrize(
    ("heading", "cells", "options"),
    [
        ("Orbital period (yr),error", "1.05,0.03", {}),
        ("Orbital period (yr)", "1.05 ± 0.03", {}),
        ("error,Orbital period (yr),error", "0.001,1.05,0.03", {}),
        ("P_orb [d],e_P_orb", "383.5125,10.9575", {}),
        ("orbital period (yr),period error (days)", "1.05,10.9575", {}),
        ("GW period (yr),GW period error (%)", "0.525,2.857", {}),
        ("GW frequency (nHz),frequency error (nHz)", "60.358,1.7245", {}),
        ("f_GW,sigma_f_GW", "6.0358e-8,1.7245e-9", {}),
        ("orbital frequency (1/yr),err", "0.95238,0.02721", {}),
        ("log10_fgw,log10_fgw_err", "-7.219264,0.012408", {}),
        ("rest-frame orbital period (yr),error", "1.028101,0.029374", {}),
        ("period (yr),error", "1.05,0.03", {"frequency_of": "orbit"}),
        ("period (yr),error", "0.525,0.015", {"frequency_of": "wave"}),
        ("orbital period (yr),error", "1.05,0.03", {"frequency_of": "wave"}),
        ("orbital period (yr),error,GW frequency (nHz)", "1.05,0.03,60", {}),
        ("period (yr),period error,orbital period (yr),error", "0.5,0.2,1.05,0.03", {}),
    ],
)
def test_every_way_to_give_3c66b_is_the_same_wave(tmp_path, heading, cells, options):
    (target,) = read(tmp_path, f"{HEAD},{heading}\n{ROW},{cells}\n", **options)
    assert target.name == "3C 66B" and target.redshift == 0.0213 and target.epoch is None
    assert np.degrees([target.ra, target.dec]) == pytest.approx([35.7975, 42.99194])
    assert target.distance == pytest.approx(Planck18.luminosity_distance(0.0213).value, rel=1e-3)
    assert target.frequency / WAVE == pytest.approx(1, rel=1e-4)
    assert target.frequency_error / WAVE == pytest.approx(0.03 / 1.05, rel=1e-3)


def test_a_spreadsheet_whose_rows_fill_different_columns(tmp_path):
    targets = read(
        tmp_path,
        "Candidates;;;;;;\n;;;;;;\n"
        "Name;RA (deg);Dec (deg);Redshift;Distance (Gpc);Orbital period (yr);GW frequency (nHz)\n"
        "a;133,7;20,1;0,306;;12;\nb;35,8;43;;6,7913;;60,4\nc;10;10;0,1;;;\nd;11;11;;;3;\n"
        "e;12;12;1;3,4;;8\n",
    )
    assert [target.name for target in targets] == ["a", "b", "e"]
    assert [x.frequency * 1e9 for x in targets] == pytest.approx([2e9 / 12 / YEAR, 60.4, 8])
    assert targets[1].redshift == pytest.approx(1, rel=1e-3) and targets[1].frequency_error is None
    text = "\n".join(targets.notes)
    assert "period were left out: c" in text and "redshift were left out: d" in text
    assert "comoving?), and both were used as given: e" in text
    assert pickle.loads(pickle.dumps(targets)).notes == targets.notes


@pytest.mark.parametrize(
    "epoch",
    [
        "52782",
        "2452782.5",
        "2003.39",
        "2003-05-23",
        "2003-05-23T10:00",
        "23/05/2003",
        "5/23/2003",
        "23 May 2003",
    ],
)
def test_an_epoch_is_an_mjd_a_jd_a_year_or_a_date(tmp_path, epoch):
    (target,) = read(tmp_path, f"{HEAD},fgw (nHz),epoch\n{ROW},60,{epoch}\n")
    assert target.epoch / 86400 == pytest.approx(Time("2003-05-23").mjd, abs=1)


@pytest.mark.parametrize(
    ("heading", "cells", "message"),
    [
        ("period (yr)", "1.05", "the wave's or the orbit's.*frequency_of='wave'"),
        ("frequency (nHz)", "60", "the wave's or the orbit's"),
        ("orbital period", "1.05", "has no unit"),
        ("GW frequency", "60", "has no unit"),
        ("GW frequency (Hz)", "60", "line 2.*outside"),
        ("GW frequency (nHz)", "0", "not positive"),
        ("GW frequency (nHz),error", "60,70", "line 2: 3C 66B: the frequency's error"),
        ("GW frequency (nHz),orbital period (yr)", "30,1.05", "another frequency"),
        ("GW frequency (nHz),epoch", "60,03/04/2003", "its day or its month first"),
        ("GW frequency (nHz),epoch", "60,J2000", "not a date such as"),
        ("GW frequency (nHz),epoch", "60,37764", "an MJD or a spreadsheet's date"),
        ("epoch,error,GW frequency (nHz)", "2003,2,60", "whose error it is"),
        ("GW frequency (nHz),MJD", "60,2003", "not an MJD"),
        ("mass", "1e9", "needs a column such as"),
    ],
)
def test_what_is_not_certain_is_refused(tmp_path, heading, cells, message):
    with pytest.raises(bn.InputError, match=f"list.csv: .*{message}"):
        read(tmp_path, f"{HEAD},{heading}\n{ROW},{cells}\n")


@given(st.floats(0.1, 50), st.floats(0.002, 5))
def test_an_orbits_period_is_twice_its_waves(tmp_path_factory, period, redshift):
    text = f"ra (deg),dec,z,period (yr)\n30,10,{redshift},{period}\n"
    folder = tmp_path_factory.getbasetemp()
    (orbit,), (wave,) = (read(folder, text, frequency_of=whose) for whose in ("orbit", "wave"))
    assert orbit.frequency == 2 * wave.frequency
    assert wave.frequency * period * YEAR == pytest.approx(1)


def test_a_target_takes_quantities():
    target = bn.Target("a", 90 * u.deg, 0 * u.deg, 1 * u.Gpc, 0.2, 8 * u.nHz, 1 * u.nHz)
    assert (target.distance, target.frequency, target.frequency_error) == (1000, 8e-9, 1e-9)
    with pytest.raises(bn.InputError, match="a: dec in radians"):
        bn.Target("a", 1, 43, 100, 0.02, 8e-9)


def test_nanogravs_list(data_folder):
    with pytest.raises(bn.InputError, match="'log10_freq' could be the wave's or the orbit's"):
        bn.read_targets(data_folder / "targets")
    targets = bn.read_targets(data_folder / "targets", frequency_of="wave")
    named = {target.name: target for target in targets}
    assert len(targets) == 126
    assert (named["3C66B"].frequency * 1e9, named["3C66B"].distance) == pytest.approx(
        (60.4, 94.52459)
    )
    assert np.degrees([named["MDC"].ra, named["MDC"].dec]) == pytest.approx([191, 53.4])
    text = "\n".join(targets.notes)
    assert "left out: NGC_3115" in text and "the light curve's and not the wave's" in text


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("total mass (Msun),total mass error", "2e9,4.6052e8"),
        ("M_tot,error", "2e9,4.6052e8"),
        ("M_BH", "2e9 ± 4.6052e8"),
        ("log_Mtot,e_log_Mtot", "9.30103,0.1"),
        ("log10_total_mass,error", "9.30103,0.1"),
        ("total mass,total mass error (dex)", "2e9,0.1"),
        ("log_MBH,error", "9.30103,0.1"),  # as a refusal advises
        ("MBH (1e10 Msun),MBH error (dex)", "0.2,0.1"),
        ("total mass,total mass error (%)", "2e9,23.026"),
    ],
)
def test_every_way_to_give_a_total_mass_is_the_same(tmp_path, heading, cells):
    (target,) = read(tmp_path, f"{HEAD},{heading},GW frequency (nHz)\n{ROW},{cells},60\n")
    assert (target.total_mass, target.total_mass_error) == pytest.approx((2e9, 0.1), rel=1e-4)
    assert target.frequency_error is None


@pytest.mark.parametrize(
    ("heading", "cells", "message"),
    [
        ("total mass", "9.3", "or is a logarithm, 'log_MBH'"),
        ("total mass,error", "2e9,0.3", "if it is in dex"),
        ("log_Mtot,error", "9.3,4e8", "error in dex"),
        ("total mass error", "4e8", "no column named total_mass"),
    ],
)
def test_a_mass_that_could_be_misread_is_refused(tmp_path, heading, cells, message):
    with pytest.raises(bn.InputError, match=message):
        read(tmp_path, f"{HEAD},{heading},GW frequency (nHz)\n{ROW},{cells},60\n")


def test_headings_of_several_words_between_tabs(tmp_path):
    header = "name\tRA\tDec\tz\torbital period (days)\tperiod error"
    (tmp_path / "a.tsv").write_text(f"{header}\n3C 66B\t35.8\t43.0\t0.0213\t400\t10\n")
    (target,) = bn.read_targets(tmp_path / "a.tsv")
    assert target.frequency_error / target.frequency == pytest.approx(10 / 400)
