from dataclasses import replace

import numpy as np
import pytest

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.model.choice import FULL, PAPER

SMALL = ["--pulsars", "3", "--toas", "30"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("words", [[], ["--no-pulsar-term"]])
def test_a_binary_has_its_pulsar_terms_unless_they_are_turned_off(words, tmp_path):
    command = ["simulate", *SMALL, "--residuals", "zero", "--amplitude", "1e-14", *words]
    assert main([*command, "--outdir", str(tmp_path)]) == 0
    asked = {"pulsar_term": False} if words else {}
    made = bn.simulate(pulsars=3, toas=30, residuals="zero", amplitude=1e-14, **asked)
    silent = made.array.with_residuals([np.zeros(30)] * 3)
    earth = bn.inject(silent, replace(made.source, pulsar_term=False))
    for saved, own, alone in zip(bn.read_array(tmp_path), made.array, earth, strict=True):
        np.testing.assert_array_equal(saved.residuals, own.residuals)
        # With no chirp, a pulsar term is as large as the Earth term, to within part of a cycle.
        share = np.std(saved.residuals - alone.residuals) / np.std(alone.residuals)
        assert share == pytest.approx(0 if words else 1, abs=0.1)


def test_the_full_model_is_not_told_a_simulated_background(tmp_path):
    truth = bn.Background(-14.4, correlations="hd")
    made = bn.simulate(pulsars=3, toas=30, background=truth)
    made.save(tmp_path)
    drawn = [made.array, bn.simulate_array(3, toas=30, background=truth)]
    for array in [*drawn, bn.read_array(made.array), bn.read_array(tmp_path)]:
        assert isinstance(FULL.applied_to(array).background, bn.FreeBackground)
    assert all(PAPER.applied_to(array).background == truth for array in drawn)
    stated = bn.read_array(tmp_path, background=-14.4)
    for array in [stated, bn.simulate(stated).array]:
        assert FULL.applied_to(array).background.log10_amplitude == -14.4


def test_the_input_is_never_overwritten(tmp_path, capsys):
    data = tmp_path / "data"
    assert main(["simulate", *SMALL, "--outdir", str(data)]) == 0
    before = contents(data)
    for given in [[data], sorted(data.glob("*.feather"))]:
        assert main(["simulate", *map(str, given), "--outdir", str(data / ".." / "data")]) == 2
        assert "choose another folder" in capsys.readouterr().err
    for array in [bn.read_array(data), bn.read_array(data, from_mjd=54000)]:
        with pytest.raises(bn.InputError, match="holds the data that were read"):
            bn.simulate(array).save(data)
    assert contents(data) == before
    for _ in range(2):
        assert main(["simulate", str(data), "--outdir", str(tmp_path / "more")]) == 0


GALAXIES = bn.Catalogue(
    [1.0, 2.0], [0.2, -0.4], ["NGC 4486", "dark"], [16.8, np.nan], black_hole_mass=[6.5e9, np.nan]
)


def test_a_distance_or_a_host_sets_the_amplitude():
    small = {"frequency": 1e-8, "pulsars": 3, "toas": 30}
    # h = 2 (G M)^(5/3) (π f)^(2/3) / (c⁴ d), in SI units.
    h = 2 * (1.32712e29) ** (5 / 3) * (np.pi * 1e-8) ** (2 / 3) / 2.99792e8**4 / 3.08568e24
    source = bn.simulate(chirp_mass=1e9, distance=100, **small).source
    assert source.amplitude / (2 * h) == pytest.approx(1, rel=1e-4)
    back = bn.simulate(amplitude=source.amplitude, distance=100, **small).source
    assert back.chirp_mass == pytest.approx(1e9)
    made = bn.simulate(host="ngc4486", catalogue=GALAXIES, **small)
    assert (made.source.ra, made.source.dec) == (1.0, 0.2)
    assert made.source.chirp_mass == pytest.approx(6.5e9 / 2**1.2 * 1.0038, rel=1e-4)
    assert "16.8 Mpc" in dict(made.rows())["Source"] and made.settings["hosts"] == ["NGC 4486"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"distance": 50}, "one of chirp_mass= and amplitude="),
        ({"distance": 50, "chirp_mass": 1e9, "snr": 5}, "no snr="),
        ({"host": "NGC 4486"}, "together"),
        ({"host": "NGC 4468", "catalogue": GALAXIES}, "did you mean NGC 4486"),
        ({"host": "dark", "catalogue": GALAXIES}, "no distance for dark"),
        ({"host": "dark", "catalogue": GALAXIES, "position": (1, 1)}, "does not go with"),
        ({"chirpmass": 1e9}, "did you mean chirp_mass"),
    ],
)
def test_a_source_that_is_ill_defined_is_refused(given, message):
    with pytest.raises(bn.InputError, match=message):
        bn.simulate(pulsars=3, toas=30, **given)
