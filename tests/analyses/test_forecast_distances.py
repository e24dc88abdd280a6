"""A forecast's use of the pulsars' distances, and its count of galaxies."""

import numpy as np
import pytest
from astropy.cosmology import Planck18
from scipy import integrate

import bilby_nullstream as bn
from bilby_nullstream.analyses.forecast.one_bin.connection import TiedAreas
from bilby_nullstream.analyses.forecast.one_bin.noise import bin_noise
from bilby_nullstream.analyses.forecast.one_bin.trials import Trial
from bilby_nullstream.cli.main import main
from bilby_nullstream.physics.galaxies import massive_galaxies
from bilby_nullstream.signals.circular.fringes.anchors import Anchors

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

TABLE = """\
name, ra (deg), dec (deg), rms (ns), span (yr), toas, distance (pc), distance error
A,    10,       20,        100,      20,        40,   157,           0.1
B,    80,       50,        100,      20,        40,   300,           60
C,    50,       -30,       100,      20,        40,   ,
D,    200,      10,        100,      20,        40,   900,           200
E,    300,      -50,       100,      20,        40,   500,           100
F,    40,       0,         90000,    20,        40,   200,           40
"""


def test_a_table_gives_distances(tmp_path):
    path = tmp_path / "planned.csv"
    path.write_text(TABLE)
    known = [one.distance for one in bn.read_array_table(path, distances={"D": (1.0, 0.01)})]
    assert known[2] is None
    np.testing.assert_allclose([known[0], known[3]], [(0.157, 1e-4), (1.0, 0.01)])
    for fault, message in [(("0.1", "-1"), "A: .* is not a distance"), (("157", ""), "line 2")]:
        path.write_text(TABLE.replace(*fault))
        with pytest.raises(bn.InputError, match=message):
            bn.read_array_table(path)


def test_the_planners_questions_are_answered_and_saved(tmp_path, capsys):
    (tmp_path / "planned.csv").write_text(TABLE)
    options = "--frequency 3nHz --snr 30 --position 02:40:00 +10:00:00 --draws 9 --workers 1"
    options += " --background none --no-free-red-noise --no-mend-noise --host-distance 500"
    main(["forecast", str(tmp_path / "planned.csv"), *options.split(), "--outdir", str(tmp_path)])
    saved = bn.load(tmp_path)
    (row,), pulsars = saved.table, saved.tables()["pulsar_distances"]
    assert row["area_90"] < 0.7 * row["area_90_with_free_phases"]
    assert row["galaxies"] == pytest.approx(row["area_90"] * massive_galaxies(500))
    gains = dict(zip(pulsars["name"], pulsars["gain"], strict=True))
    # A's is known already, F is deaf, and D is too far from the source to feel it.
    assert [gains[name] for name in "AF"] == pytest.approx([1, 1], abs=0.02)
    assert pulsars["name"][0] in "BC"
    assert gains["D"] < 1.2 < pulsars["gain"][0]
    assert f"{pulsars['name'][0]}'s is most worth measuring" in capsys.readouterr().out


def test_the_favoured_lags_are_the_true_ones_and_many_distances_leave_one_fringe():
    array = bn.simulate_array(12, toas=40, noise=False)
    trial = Trial(bn.Source(1.0, 0.3, 1e-8, 3e-13), np.array([0.7, 1.0, 2.0]), 0)
    noise = bin_noise(array, 1e-8, None, None)
    posterior, lags = trial.posterior(noise, array.positions), 2 * np.pi * trial.turns(12)
    pulls = posterior.pulls(np.arange(12), np.arange(900)).mean(axis=1)
    assert np.sum((pulls * np.exp(1j * lags)).real) > 0.97 * np.abs(pulls).sum()

    known = Anchors(np.arange(12), trial.turned(array.positions), np.full(12, 0.3), np.zeros(12))
    right, wide = (
        TiedAreas(posterior, 1e-8, 1e8, lags, np.zeros(12), noise.own).areas_90(one, known.at([]))
        for one in (known, known._replace(errors=np.full(12, 0.05)))
    )
    assert wide == posterior.area_90() > 100 * right


def test_galaxies_are_the_mass_functions_in_the_volume():
    def per_mass(x):
        return np.exp(-x) * (3.96e-3 * x**-0.35 + 0.79e-3 * x**-1.47)

    density = integrate.quad(per_mass, 10 ** (11 - 10.66), np.inf)[0]
    volume = Planck18.comoving_volume(0.2).value / 41253
    found = massive_galaxies(Planck18.luminosity_distance(0.2).value)
    assert found == pytest.approx(density * volume, rel=0.02)
