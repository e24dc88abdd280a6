"""Pulsar terms' phases that follow from precise distances, against plain sums."""

from dataclasses import replace
from functools import cache

import dense
import numpy as np
import plain_pulsar_term
import pytest
from scipy import special, stats

import bilby_nullstream as bn
from bilby_nullstream.data.pulsar import Distance
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.results.connection import connection_doubts
from bilby_nullstream.results.summary import Reported, mapped, summarise
from bilby_nullstream.signals.circular.fringes import fringe_sum
from bilby_nullstream.signals.circular.fringes.anchors import Anchors
from bilby_nullstream.signals.circular.fringes.fringe_sum import ranges
from bilby_nullstream.signals.circular.signal import WITH_PULSAR_TERMS
from bilby_nullstream.signals.circular.waveform import PARAMETERS
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.from_cells import density_from_cells

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

SOURCE = bn.Source(1.0, 0.3, 3e-9, 1e-14, 0.6, 0.4, 2.0, 5e8)
NOISE = bn.simulate_array(12, toas=40, span=6e8, timing_model=True, seed=4)
NEAREST = np.argsort(-NOISE.positions @ unit_vector(SOURCE.ra, SOURCE.dec))
EXACT = replace(WITH_PULSAR_TERMS, is_frequency_exact=True)
KPC = np.linspace(0.1, 0.2, len(NOISE))


def columns_of(sources):
    return {name: np.array([getattr(one, name) for one in sources]) for name in PARAMETERS}


def plain_log_ratios(array, source, distances):
    """Each pulsar's, from the whole waveform at its TOAs."""
    signals = bn.signal_residuals(array, source, distances)
    weights = (dense.precision(replace(array, pulsars=[pulsar])) for pulsar in array)
    return [s @ w @ (p.residuals - s / 2) for p, s, w in zip(array, signals, weights, strict=True)]


@pytest.mark.parametrize(("frequency", "chirp_mass"), [(3e-9, 1e8), (8e-9, 3e9), (2e-8, 1e9)])
def test_exact_distances_give_the_likelihood_of_the_whole_waveform(frequency, chirp_mass):
    known = [(0.157, 0.0), (0.9, 0.0), (2.1, 0.0)]
    array, source = plain_pulsar_term.case(frequency, chirp_mass, 15, 1, pulsars=3, known=known)
    sources = [source, replace(source, ra=1.0004), replace(source, dec=0.5, phase=1.0)]
    found = bn.PulsarTermLikelihood(array).connected_log_likelihood_ratios(columns_of(sources))
    expected = [sum(plain_log_ratios(array, one, None)) for one in sources]
    assert found == pytest.approx(expected, abs=0.01)
    assert abs(expected[0] - expected[1]) > 1


def test_an_uncertain_distance_is_a_sum_over_its_heavy_tailed_prior():
    array, source = plain_pulsar_term.case(5e-9, 1e9, 8, 2, pulsars=1, known=[(0.3, 1e-4)])
    (pulsar,), steps = array, np.arange(-120, 120, 0.4)
    weight = dense.precision(array)
    for quoted in (0.3, 0.3005):
        signals = np.array(
            [bn.signal_residuals(array, source, quoted + 1e-4 * x)[0] for x in steps]
        )
        values = np.sum(signals @ weight * (pulsar.residuals - signals / 2), axis=1)
        prior = 0.4 * (0.9 * stats.norm.pdf(steps) + 0.1 * stats.cauchy.pdf(steps, scale=5))
        prior += (1 - prior.sum()) / len(steps)  # what lies further out has any phase
        told = replace(array, pulsars=[replace(pulsar, distance=(quoted, 1e-4))])
        found = bn.PulsarTermLikelihood(told).connected_log_likelihood_ratios(columns_of([source]))
        assert found[0] == pytest.approx(special.logsumexp(values, b=prior), abs=0.02)


def test_the_lags_change_as_stated():
    anchors = Anchors.among(NOISE.positions[:2], [Distance(0.3, 1e-3), Distance(1.5, 1e-3)])
    here, step = unit_vector(1.0, 0.3)[None], 1e-7
    lags = anchors.lags(here, 8e-9, 4e9)
    east, north = (anchors.lags(unit_vector(*x)[None], 8e-9, 4e9).lag - lags.lag for x in [
        (1 + step / np.cos(0.3), 0.3), (1.0, 0.3 + step)
    ])  # fmt: skip
    faster = anchors.lags(here, 8e-9 * (1 + step), 4e9).lag - lags.lag
    heavier = anchors.lags(here, 8e-9, 4e9 * (1 + 0.6 * step)).lag - lags.lag
    found = np.array([np.hypot(east, north), faster, heavier]) / step
    np.testing.assert_allclose(lags[2:], found, rtol=1e-4)
    np.testing.assert_array_equal(
        ranges(np.array([1, 6, 17])), [[0, 0.5, 1 / 16], [1, 0.25, 1 / 16]]
    )


def test_cells_within_each_other_add_up_and_stay_readable():
    base = np.concatenate([pixels.whole_sky(1)[1:], pixels.children(pixels.whole_sky(1)[:1])])
    coarse, fine = base[3], base[3] * 4**3 + 5
    cells = np.concatenate([base, [coarse, fine, fine, fine * 4**14]])
    masses = np.concatenate([pixels.areas(base) / np.pi / 4, [1, 0.5, 0.5, 1]])
    skymap = bn.SkyMap(*density_from_cells(base, cells, masses))
    assert skymap.max_order == 12
    assert skymap.to_flat(2)[coarse - 16] == pytest.approx((3 + 1 / 48) / 4)
    assert skymap.to_flat(16)[fine - 1024] == pytest.approx((2 + (1 + 1 / 48) / 64) / 4)


@cache
def free_posterior(snr=25, frequency=SOURCE.frequency):
    """Its pulsars' distances are known to 20%, which leaves their phases free."""
    pulsars = [replace(one, distance=(kpc, 0.2 * kpc)) for one, kpc in zip(NOISE, KPC, strict=True)]
    array = bn.inject(replace(NOISE, pulsars=pulsars), SOURCE, snr=snr)
    prior = SourcePrior.isotropic(frequency, bn.AmplitudePrior.log_uniform(), (1e7, 3e9))
    rng, settings = np.random.default_rng(0), SamplerSettings(1000 if snr == 25 else 300, 400)
    return solve(Model(array, EXACT), prior, rng, settings, in_one_bin=True)


def told(posterior, ranks, error, kpc=KPC):
    """With some pulsars' distances, by their nearness to the source. It keeps the same draws."""
    distances = list(posterior.marginalised.distances)
    for p in NEAREST[ranks]:
        distances[p] = Distance(kpc[p], error)
    return replace(posterior, marginalised=replace(posterior.marginalised, distances=distances))


def test_the_map_holds_what_draws_weighted_by_the_exact_likelihood_say():
    posterior = told(free_posterior(), [1, 2], 5e-4)
    pairs = zip(posterior.model.array, posterior.marginalised.distances, strict=True)
    array = replace(posterior.model.array, pulsars=[replace(p, distance=d) for p, d in pairs])
    likelihood, samples = bn.PulsarTermLikelihood(array), posterior.samples
    sources = {name: samples[name] for name in PARAMETERS}
    gains = likelihood.connected_log_likelihood_ratios(sources)
    exact = samples.reweighted(gains - likelihood.log_likelihood_ratios(sources))
    skymap = posterior.skymap()
    levels = skymap.crossmatch(samples["ra"], samples["dec"]).searched_probability
    for level in (0.5, 0.9):
        error = (level * (1 - level) / exact.effective_size) ** 0.5
        assert abs(exact.weights @ (levels < level) - level) < 3.3 * error < 0.2
    assert samples.weights @ (levels < 0.9) < 0.65
    gain = skymap.meta["phase_connection"]["log_bayes_factor_gain"]
    assert gain == pytest.approx(exact.log_total - samples.log_total, abs=0.25)
    draws = posterior.draws(2000, np.random.default_rng(0))
    assert stats.kstest(skymap.crossmatch(draws["ra"], draws["dec"])[1], "uniform").statistic < 0.05


@pytest.fixture
def less_work(monkeypatch):
    monkeypatch.setattr(fringe_sum, "_MOST_LOOK_UPS", 3_000_000)


def test_many_distances_leave_one_fringe_and_a_wrong_one_is_named(less_work):
    wrong = KPC + 1.5e-3 * (np.arange(len(KPC)) == NEAREST[3])
    culprit = [NOISE.names[NEAREST[3]]]
    for kpc, error, named in [(KPC, 5e-5, []), (wrong, 5e-5, culprit), (wrong, 0.0, culprit)]:
        skymap = told(free_posterior(), slice(None), error, kpc).skymap()
        found = skymap.meta["phase_connection"]
        assert skymap.crossmatch(SOURCE.ra, SOURCE.dec).searched_probability < 0.999
        assert skymap.credible_area(0.9) < found["area_90_with_free_phases"] / 100
        doubts = " ".join(connection_doubts(found))
        assert [name for name in NOISE.names if name in doubts] == named


def test_fringes_that_the_frequency_washes_out_leave_the_map_smooth(less_work):
    posterior = told(free_posterior(20, (2.5e-9, 3.5e-9)), [2], 1e-4)
    skymap, (ra, dec) = posterior.skymap(), posterior.free_map.draw(2000, 0)
    assert "frequency_tolerance" not in skymap.meta["phase_connection"]
    assert np.std(skymap.density_at(ra, dec) / posterior.free_map.density_at(ra, dec)) < 0.1


def test_wide_errors_and_noise_alone_change_nothing():
    for posterior in (free_posterior(), told(free_posterior(0), slice(6), 1e-4)):
        assert posterior.connection is None
        np.testing.assert_array_equal(posterior.skymap().density, posterior.free_map.density)


def test_a_summary_says_so_and_the_file_keeps_it(tmp_path):
    posterior = told(free_posterior(), [0], 1e-4)
    maps = mapped(posterior, None)
    summary = summarise(posterior, maps, np.nan, reported=Reported(WITH_PULSAR_TERMS, None, None))
    assert any("only if the given frequency is right to" in one for one in summary.warnings)
    assert "tied to 1 precise distance" in dict(summary.rows())["Phases"]
    maps.skymap.write(tmp_path / "map.fits")
    read = bn.SkyMap.read(tmp_path / "map.fits")
    assert read.meta["phase_connection"] == summary.details["phase_connection"]
    assert read.credible_area(0.9) == summary.area_90


def test_a_given_frequency_that_is_slightly_wrong_misleads_only_if_it_is_called_exact(less_work):
    exact = told(free_posterior(25, 1.005 * SOURCE.frequency), slice(6), 5e-5)
    usual = replace(exact, model=exact.model.with_signal(WITH_PULSAR_TERMS))
    misled, safe = (one.skymap().crossmatch(SOURCE.ra, SOURCE.dec)[1] for one in (exact, usual))
    assert safe < 0.95 < misled
    assert not np.ptp(usual.draws(100, np.random.default_rng(0))["frequency"])
