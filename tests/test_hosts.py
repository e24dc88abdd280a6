from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.inference.posterior import MixturePosterior, SkyPosterior
from bilby_nullstream.inference.source_draws import SourceDraws, draw_sources
from bilby_nullstream.io.outputs.ecsv import read_table
from bilby_nullstream.noise.weighting import NoiseWeighting
from bilby_nullstream.physics import galaxies
from bilby_nullstream.physics.antenna import random_directions
from bilby_nullstream.physics.binary import binary_amplitude
from bilby_nullstream.plot.hosts import plot_hosts

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream._errors.ResultWarning")

F = 1e-8
UNIFORM = bn.SkyMap.from_flat(np.ones(12))
CLEAN = """name,RA (deg),Dec (deg),distance (Mpc),M_K
NGC 4594,189.998,-11.623,14.63,-25.88
NGC 1316,50.674,-37.208,19.76,-25.9
"""


def draws_at(amplitude, count=600, **more):
    ra, dec = random_directions(count, np.random.default_rng(0))
    full = np.ones(count)
    return SourceDraws(
        ra, dec, F * full, amplitude * full, full, **{k: v * full for k, v in more.items()}
    )


@pytest.fixture(scope="module")
def located():
    source = bn.Source(1.0, 0.3, F, binary_amplitude(2e9, 80.0, F), cos_iota=0.4)
    return bn.localise(bn.inject(bn.simulate_array(15, toas=100, seed=1), source), F)


@given(st.integers(0, 1000), st.integers(1, 50))
def test_probabilities_follow_the_maps_density(seed, count):
    rng = np.random.default_rng(seed)
    skymap = bn.SkyMap.from_flat(rng.random(48))
    ra, dec = random_directions(count, rng)
    result = bn.hosts(skymap, bn.Catalogue(ra, dec))
    table, density = result.table, skymap.density_at(ra, dec)
    assert np.allclose(table["probability"], density[table["row"]] / density.sum())
    assert np.all(np.diff(table["probability"]) <= 0) and np.all(
        np.diff(table["credible_level"]) >= 0
    )
    assert table["probability"][: result.count(0.9)].sum() >= 0.9
    assert table["probability"][: result.count(0.9) - 1].sum() < 0.9


def test_the_chirp_mass_needed_is_the_injected_one(located):
    table = bn.hosts(located, bn.Catalogue([1.0, 1.0], [0.3, 0.3], distance=[80, 800])).table
    assert table["chirp_mass_low"][0] < 2e9 < table["chirp_mass_high"][0] < 2.4e9
    assert table["chirp_mass"][1] / table["chirp_mass"][0] == pytest.approx(10**0.6)


def test_ranking_by_mass_matches_the_integral_over_each_galaxys_own_prior():
    array = bn.inject(
        bn.simulate_array(12, toas=80, seed=2), bn.Source(2, -0.4, F, cos_iota=0.3), snr=10
    )
    skymap = bn.localise(array, F)
    ra, dec = skymap.draw(4, 1)
    catalogue = bn.Catalogue(
        ra, dec, distance=[30, 60, 20, 100], k_magnitude=[-25, -27, -26, -26.5]
    )
    rng, exact = np.random.default_rng(3), []
    edges = np.geomspace(1e-15, 1e-13, 25)
    for row, distance in enumerate(catalogue.distance):
        total = galaxies.black_hole_mass(catalogue.k_magnitude[row]) * 10 ** rng.normal(
            0, 0.4, 10**6
        )
        ratio = 10 ** rng.uniform(-2, 0, 10**6)
        mass = total * ratio**0.6 / (1 + ratio) ** 1.2 * (1 + distance * 67.66 / 3e5)
        shares = np.histogram(binary_amplitude(mass, distance, F), edges)[0]
        statistics = skymap.posterior.statistics(ra[row], dec[row])
        bins = map(bn.AmplitudePrior.log_uniform, edges[:-1], edges[1:])
        exact.append(shares @ np.exp([prior.log_evidence(*statistics) for prior in bins]))
    table = bn.hosts(skymap, catalogue).table
    expected = (exact / np.sum(exact))[table["row"]]
    assert np.allclose(table["probability"], expected, rtol=0.15)
    assert not np.allclose(table["sky_probability"], expected, rtol=0.5)


def test_a_black_hole_at_the_least_mass_needed_is_heavy_enough_half_the_time():
    draws = draws_at(binary_amplitude(1e9, 10.0, F))
    least = 1e9 / 0.25**0.6
    masses = [least, least / 100, least * 100]
    catalogue = bn.Catalogue([0, 1, 2], [0, 0, 0], distance=[10] * 3, black_hole_mass=masses)
    table = bn.hosts(UNIFORM, catalogue, draws).table
    assert list(table["row"]) == [0, 2, 1]
    assert np.allclose(table["heavy_enough"], [0.5, 1, 0], atol=0.01)
    plain = bn.hosts(UNIFORM, catalogue, draws, use_masses=False)
    assert plain.ranked_by == ("position",) and np.allclose(plain.table["probability"], 1 / 3)


def test_a_measured_chirp_mass_picks_out_the_distance():
    draws = draws_at(binary_amplitude(5e9, 65.0, F), chirp_mass=5e9)
    result = bn.hosts(UNIFORM, bn.Catalogue([0, 1, 2], [0, 0, 0], distance=[20, 65, 200]), draws)
    assert result.ranked_by == ("position", "distance")
    assert result.table["row"][0] == 1 and result.table["probability"][0] > 0.999


def test_a_galaxy_with_no_mass_counts_as_an_average_one():
    catalogue = bn.Catalogue(
        [0, 1, 2], [0] * 3, distance=[10, 10, np.nan], k_magnitude=[-27, -24, -26]
    )
    result = bn.hosts(UNIFORM, catalogue, draws_at(1e-14))
    assert result.table["probability"][1] == pytest.approx(1 / 3) and result.table["row"][1] == 2
    assert "1 galaxies lack" in result.warnings[-1]
    assert len(plot_hosts(result).axes) == 3


def test_doubts_are_stated(located):
    light = bn.Catalogue([4.0], [-1.0], distance=[200], black_hole_mass=[1e7])
    with pytest.warns(UserWarning) as caught:
        text = " ".join(bn.hosts(located, light, draws_at(1e-13)).warnings)
    assert len(caught) == 3
    assert "Earth-term map" in text and "99% region" in text and "too light" in text
    quiet = bn.localise(bn.simulate_array(5, toas=30), F, nside=4)
    assert "no evidence" in bn.hosts(quiet, bn.Catalogue([0], [0])).warnings[0]
    with pytest.raises(bn.InputError, match="no probability"):
        bn.hosts(bn.SkyMap.from_flat(np.eye(12)[0]), bn.Catalogue([0], [-1.5]))


def test_scaling_relations_and_distances_match_outside_values():
    # M87 has M_K = -25.3 in 2MASS, for which the two relations give 3.9e11 and 1.2e9.
    assert galaxies.black_hole_mass(-25.3) == pytest.approx(1.2e9, rel=0.02)
    assert galaxies.luminosity_distance(np.array(1.0)) == pytest.approx(6791.3, rel=1e-3)
    assert galaxies.redshift(np.array(6791.3)) == pytest.approx(1, rel=1e-3)
    grid = np.linspace(-5, 3, 801)
    assert galaxies.chirp_mass_density(grid, 0.4).sum() * 0.01 == pytest.approx(1, abs=1e-3)


def test_draws_from_a_mixture_follow_its_components_evidence():
    array = bn.inject(bn.simulate_array(8, toas=60), bn.Source(1, 0, F), snr=4)
    spectrum = NoiseWeighting(array).spectrum([F, 1.1 * F])
    parts = [SkyPosterior(products, array.positions) for products in spectrum]
    mixture = MixturePosterior(
        parts, -np.array([part.whole_sky() for part in parts]) + np.log([3, 1])
    )
    draws = draw_sources(mixture, mixture.skymap(16), np.random.default_rng(0), 2000)
    assert stats.binomtest(int(np.sum(draws.frequency == F)), 2000, 0.75).pvalue > 1e-3


def test_draws_from_a_samplers_result_carry_its_prior():
    flat, broad = SimpleNamespace(prob=np.ones_like), SimpleNamespace(prob=np.reciprocal)
    table = pd.DataFrame({"ra": [1.0, 2], "dec": 0.0, "frequency": F, "amplitude": [1e-14, 2e-14]})
    draws = SourceDraws.from_result(SimpleNamespace(posterior=table, priors={"amplitude": flat}))
    assert draws.prior[1] / draws.prior[0] == pytest.approx(2) and draws.chirp_mass is None
    assert SourceDraws.from_result(SimpleNamespace(posterior=table, priors={})) is None
    table["chirp_mass"], priors = [1e9, 3e9], {"amplitude": broad, "chirp_mass": broad}
    draws = SourceDraws.from_result(SimpleNamespace(posterior=table, priors=priors))
    assert np.allclose(draws.prior, 1) and list(draws.chirp_mass) == [1e9, 3e9]
    with pytest.raises(bn.InputError, match="positive"):
        replace(draws, amplitude=-draws.amplitude)


def test_the_command_ranks_the_output_of_localise(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source = bn.Source(*np.radians([50.674, -37.208]), F, binary_amplitude(1e9, 19.76, F))
    bn.write_array(bn.inject(bn.simulate_array(12, toas=60), source), "data")
    (tmp_path / "list.csv").write_text(CLEAN.replace("NGC 1316", "$_{x$"))
    assert main(["localise", "data", "--frequency", "10nHz"]) == 0
    assert main(["hosts", "out", "list.csv"]) == 0
    table = read_table("out/hosts.ecsv", "hosts")
    assert table["name"][0] == "$_{x$" and table["chirp_mass"].unit == "solMass"
    assert table["chirp_mass"][0] == pytest.approx(1e9, rel=0.2)
    assert (tmp_path / "out/hosts.png").stat().st_size > 10_000

    # The draws beside another map are not that map's.
    UNIFORM.write("out/other.fits")
    assert main(["hosts", "out/other.fits", "list.csv"]) == 0
    assert "no amplitudes" in capsys.readouterr().err
    assert main(["hosts", "out", "missing.csv"]) == 2
