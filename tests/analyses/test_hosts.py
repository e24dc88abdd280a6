from types import SimpleNamespace

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bilby_nullstream as bn
from bilby_nullstream._drawing import headline_of
from bilby_nullstream.analyses.hosts.host_fit import host_fit
from bilby_nullstream.cli.main import main
from bilby_nullstream.io.outputs.ecsv import read_table
from bilby_nullstream.physics import galaxies
from bilby_nullstream.physics.antenna import random_directions, unit_vector
from bilby_nullstream.physics.binary import binary_amplitude, binary_chirp_mass, binary_distance
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.sky.source_draws import checked, draws_of_result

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
    values = {"frequency": F, "amplitude": amplitude, "prior": 1.0, **more}
    return Draws({"ra": ra, "dec": dec, **{name: value * full for name, value in values.items()}})


@pytest.fixture(scope="module")
def located():
    source = bn.Source(1.0, 0.3, F, binary_amplitude(2e9, 80.0, F), cos_iota=0.4, pulsar_term=False)
    return bn.localise(bn.inject(bn.simulate_array(15, toas=100, seed=1), source), F, model="paper")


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
        bn.simulate_array(12, toas=80, seed=2),
        bn.Source(2, -0.4, F, cos_iota=0.3, pulsar_term=False),
        snr=10,
    )
    skymap = bn.localise(array, F, model="paper")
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
        statistics = skymap.posterior.likelihood.statistics(ra[row], dec[row])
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


def by_row(result, column="probability"):
    return np.array(result.table[column])[np.argsort(result.table["row"])]


def test_a_galaxy_with_no_mass_ties_with_the_median_one_and_not_with_the_giants():
    masses = [1e7, 1e8, 1e9, 1e10, 1e12, np.nan]
    catalogue = bn.Catalogue([0] * 6, [0] * 6, distance=[10] * 6, stellar_mass=masses)
    result = bn.hosts(UNIFORM, catalogue, draws_at(1e-14))
    assert by_row(result)[5] / by_row(result)[2] == pytest.approx(1, rel=0.01)
    assert np.isnan(by_row(result, "heavy_enough")[5])
    assert "no mass for 1 of its galaxies, which hold 16.7%" in result.warnings[-1]
    assert len(result.figures()["hosts"].axes) == 3


def test_a_galaxy_with_no_mass_does_not_hide_that_all_are_too_light():
    catalogue = bn.Catalogue([0, 1], [0, 0], distance=[200] * 2, black_hole_mass=[1e7, np.nan])
    result = bn.hosts(UNIFORM, catalogue, draws_at(1e-13))
    assert "too light" in str(result) and result.unlisted_probability > 0.999


def test_a_galaxy_with_no_distance_is_still_ranked_by_its_own_mass():
    catalogue = bn.Catalogue(
        [0] * 4, [0] * 4, distance=[10, 10, np.nan, np.nan], k_magnitude=[-27, -22] * 2
    )
    result = bn.hosts(UNIFORM, catalogue, draws_at(1e-14))
    np.testing.assert_allclose(by_row(result)[2:], by_row(result)[:2])
    assert "no distance for 2" in result.warnings[-1]


def test_nearby_galaxies_with_no_mass_do_not_lead(data_folder):
    catalogue = bn.read_catalogue(data_folder / "galaxies_50mpc/catalog_short.fits")
    ra, dec = np.random.default_rng(0).normal([[1.77], [-1.04]], 0.03, (2, 500))  # on Pictor II
    result = bn.hosts(bn.SkyMap.from_samples(ra, dec), catalogue, draws_at(1e-14))
    has_none = np.isnan(result.table["black_hole_mass"])
    assert result.table["sky_probability"][has_none].sum() > 0.1
    assert result.table["probability"][has_none].sum() < 0.01


def test_doubts_are_stated(located):
    light = bn.Catalogue([4.0], [-1.0], distance=[200], black_hole_mass=[1e7])
    with pytest.warns(UserWarning) as caught:
        text = " ".join(bn.hosts(located, light, draws_at(1e-13)).warnings)
    assert len(caught) == 3
    assert "Earth-term map" in text and "99% region" in text and "too light" in text
    quiet = bn.localise(bn.simulate_array(5, toas=30), F, nside=4, model="paper")
    assert "no evidence" in bn.hosts(quiet, bn.Catalogue([0], [0])).warnings[0]
    with pytest.raises(bn.InputError, match="no probability"):
        bn.hosts(bn.SkyMap.from_flat(np.eye(12)[0]), bn.Catalogue([0], [-1.5]))


def test_the_maps_own_warnings_are_kept_and_drawn(tmp_path):
    quiet = bn.localise(bn.simulate_array(5, toas=30), F, nside=4, model="paper")
    quiet.write(tmp_path / "map.fits")
    light = bn.Catalogue([4.0], [-1.0], distance=[200], black_hole_mass=[1e7])
    result = bn.hosts(tmp_path / "map.fits", light, draws_at(1e-13))
    assert quiet.warnings and set(quiet.warnings) < set(result.warnings)
    figure = result.figures()["hosts"]
    assert headline_of(figure)[1] == result.warnings and "too light" in " ".join(result.warnings)
    assert result._answer()[0].startswith("The map holds no evidence")
    assert (
        result.unlisted_probability > 0.999 and "catalogue is over 99.9%" in figure.get_suptitle()
    )


def test_the_headline_doubts_the_completeness_if_the_leaders_are_too_light():
    ra, dec = random_directions(2000, np.random.default_rng(0))
    catalogue = bn.Catalogue(ra, dec, distance=[10] * 2000, black_hole_mass=[6e8] * 2000)
    result = bn.hosts(UNIFORM, catalogue, draws_at(binary_amplitude(1e9, 10.0, F)))
    assert "is 50%, for a completeness of 50%; likely more" in result.rows()[2][1]


def test_the_chance_that_the_host_is_not_listed_by_hand():
    # One of two galaxies lies in the twelfth of the sky that holds the source: odds of 6 to 1.
    skymap = bn.SkyMap.from_flat(np.eye(12)[4])
    catalogue = bn.Catalogue([0, 3], [0, 0])
    assert bn.hosts(skymap, catalogue).unlisted_probability == pytest.approx(1 / 7)
    stated = bn.hosts(skymap, catalogue, completeness=10 * u.percent)
    assert stated.unlisted_probability == pytest.approx(9 / 15) and "is 60%" in str(stated)
    assert bn.hosts(skymap, catalogue, completeness=1).unlisted_probability == 0
    assert bn.hosts(UNIFORM, catalogue, completeness=0.3).unlisted_probability == pytest.approx(0.7)
    for wrong in (0, 80, np.nan, "most"):
        with pytest.raises(bn.InputError, match="completeness= is a fraction"):
            bn.hosts(skymap, catalogue, completeness=wrong)


def test_hosts_are_unlisted_as_often_as_is_said():
    rng = np.random.default_rng(5)
    catalogue = bn.Catalogue(*random_directions(20, rng))
    pixels = np.transpose(hp.pix2vec(16, np.arange(3072), nest=True))
    said, is_unlisted = [], rng.random(300) > 0.3
    for unlisted in is_unlisted:
        row = rng.integers(20)
        listed = catalogue.ra[row], catalogue.dec[row]
        host = unit_vector(*(random_directions(1, rng) if unlisted else listed)).ravel()
        measured = stats.vonmises_fisher(host, 40).rvs(random_state=rng).ravel()
        skymap = bn.SkyMap.from_flat(np.exp(40 * pixels @ measured))
        said.append(bn.hosts(skymap, catalogue, completeness=0.3).unlisted_probability)
    chances = np.array(said)
    for group in (chances < 0.5, chances >= 0.5):
        spread = np.sqrt(np.sum(chances[group] * (1 - chances[group])))
        assert group.sum() > 50 and abs(np.sum((is_unlisted - chances)[group])) < 3.3 * spread


@pytest.mark.parametrize("measures_mass", [False, True])
def test_the_looked_up_fit_equals_a_plain_sum(measures_mass):
    rng = np.random.default_rng(1)
    more = {"chirp_mass": 10 ** rng.uniform(8.5, 9.5, 200)} if measures_mass else {}
    draws = draws_at(10 ** rng.uniform(-15, -14, 200), 200, **more)
    draws = draws.with_columns(prior=draws.amplitude)
    distance, mass = 10 ** rng.uniform([[0.5], [8]], [[3], [11]], (2, 1500))
    measured = np.where(rng.random(1500) < 0.5, mass, np.nan)
    catalogue = bn.Catalogue(
        *random_directions(1500, rng),
        distance=distance,
        black_hole_mass=measured,
        stellar_mass=1e11 * (mass / 10**8.46) ** (1 / 1.05),
    )
    found = host_fit(catalogue, draws)
    for row in range(0, 1500, 25):
        scatter = 0.4 if np.isnan(measured[row]) else 0.2
        observed = mass[row] * (1 + galaxies.redshift(distance[row]))
        needed = binary_chirp_mass(draws.amplitude, distance[row], F)
        chance = stats.norm.cdf(np.log10(0.25**0.6 * observed / needed) / scatter).mean()
        chirp_mass = draws.chirp_mass if measures_mass else needed
        terms = galaxies.chirp_mass_density(np.log10(chirp_mass / observed), scatter) / draws.prior
        offset = np.log10(binary_distance(chirp_mass, draws.amplitude, F) / distance[row]) / 0.1
        assert found.heavy_enough[row] == pytest.approx(chance, abs=1e-3)
        expected = np.mean(terms * np.exp(-0.5 * np.minimum(offset**2, 400)))
        assert found.fit[row] / expected == pytest.approx(1, rel=0.01 if expected > 1 else 0.05)


def test_only_the_leaders_of_a_long_catalogue_are_saved(tmp_path):
    skymap = bn.SkyMap.from_flat(np.arange(1.0, 13))
    result = bn.hosts(skymap, bn.Catalogue(*skymap.pixel_centres), max_rows=3)
    saved = result.tables()["hosts"]
    assert len(result.table) == saved.meta["galaxies"] == 12 and list(saved["row"]) == [11, 10, 9]
    assert "first 3 galaxies are saved, which hold 42.3%" in result.notes[0]


def test_scaling_relations_and_distances_match_outside_values():
    # M87 has M_K = -25.3 in 2MASS, for which the two relations give 3.9e11 and 1.2e9.
    assert galaxies.black_hole_mass(-25.3) == pytest.approx(1.2e9, rel=0.02)
    assert galaxies.luminosity_distance(np.array(1.0)) == pytest.approx(6791.3, rel=1e-3)
    assert galaxies.redshift(np.array(6791.3)) == pytest.approx(1, rel=1e-3)
    grid = np.linspace(-5, 3, 801)
    assert galaxies.chirp_mass_density(grid, 0.4).sum() * 0.01 == pytest.approx(1, abs=1e-3)


def test_draws_from_a_search_follow_its_frequencies_evidence():
    array = bn.inject(bn.simulate_array(8, toas=60), bn.Source(1, 0, F, pulsar_term=False), snr=4)
    bare = {"simulations": 0, "scrambles": 0, "limits": False}
    found = bn.scan(array, frequencies=[F, 1.1 * F], nside=16, model="paper", **bare)
    masses = np.exp(found.spectrum["log_bayes_factor"]) / found.spectrum["frequency"]
    frequencies, share = found.tables()["draws"]["frequency"], masses[0] / masses.sum()
    assert 0.05 < share < 0.95
    assert stats.binomtest(int(np.sum(frequencies == F)), len(frequencies), share).pvalue > 1e-3


def test_draws_from_a_samplers_result_carry_its_prior():
    flat, broad = SimpleNamespace(prob=np.ones_like), SimpleNamespace(prob=np.reciprocal)
    table = pd.DataFrame({"ra": [1.0, 2], "dec": 0.0, "frequency": F, "amplitude": [1e-14, 2e-14]})
    draws = draws_of_result(SimpleNamespace(posterior=table, priors={"amplitude": flat}))
    assert draws.prior[1] / draws.prior[0] == pytest.approx(2) and "chirp_mass" not in draws
    assert draws_of_result(SimpleNamespace(posterior=table, priors={})) is None
    table["chirp_mass"], priors = [1e9, 3e9], {"amplitude": broad, "chirp_mass": broad}
    draws = draws_of_result(SimpleNamespace(posterior=table, priors=priors))
    assert np.allclose(draws.prior, 1) and list(draws.chirp_mass) == [1e9, 3e9]
    with pytest.raises(bn.InputError, match="positive"):
        checked(draws.with_columns(amplitude=-draws.amplitude))


def test_the_command_ranks_the_output_of_localise(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source = bn.Source(
        *np.radians([50.674, -37.208]), F, binary_amplitude(1e9, 19.76, F), pulsar_term=False
    )
    bn.write_array(bn.inject(bn.simulate_array(12, toas=60), source), "data")
    (tmp_path / "list.csv").write_text(CLEAN.replace("NGC 1316", "$_{x$"))
    assert main(["localise", "--paper-model", "data", "--frequency", "10nHz"]) == 0
    assert main(["hosts", "out", "list.csv"]) == 0
    table = read_table("out/hosts.ecsv", "hosts")
    assert table["name"][0] == "$_{x$" and table["chirp_mass"].unit == "solMass"
    assert table["chirp_mass"][0] == pytest.approx(1e9, rel=0.2)
    assert (tmp_path / "out/hosts.png").stat().st_size > 10_000

    options = ["--completeness", "0.8", "--top", "1", "--outdir", "command"]
    capsys.readouterr()
    assert main(["hosts", "out", "list.csv", *options]) == 0
    result = bn.hosts("out", "list.csv", completeness=0.8, top=1)
    assert [path.name for path in result.save("python")] == ["hosts.ecsv", "hosts.npz", "hosts.png"]
    assert capsys.readouterr().out.startswith(str(result).split("\nwarning")[0])
    ours, theirs = (read_table(f"{folder}/hosts.ecsv", "hosts") for folder in ("python", "command"))
    assert np.array_equal(ours.as_array(), theirs.as_array())
    assert ours.meta["warnings"] == theirs.meta["warnings"] == list(result.warnings)
    assert ours.meta["unlisted_probability"] == theirs.meta["unlisted_probability"] < 0.01

    # The draws beside another map are not that map's.
    UNIFORM.write("out/other.fits")
    assert main(["hosts", "out/other.fits", "list.csv"]) == 0
    assert "no amplitudes" in capsys.readouterr().err
    assert main(["hosts", "out", "missing.csv"]) == 2
