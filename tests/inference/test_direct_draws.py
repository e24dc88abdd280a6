"""The direct sum over a quiet band, against the kernel that it imitates and against a climb."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import bilby_nullstream as bn
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings, bin_draws
from bilby_nullstream.inference.solve.direct_draws import (
    SETS,
    direct_draws,
    even_sites,
    lattice,
)
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import CHIRP_MASSES, SourcePrior
from bilby_nullstream.model.tilt import Tilt
from bilby_nullstream.signals.circular.signal import EARTH_TERM, WITH_PULSAR_TERMS

NOISE = bn.simulate_array(6, toas=120, timing_model=True, background=-14.7, seed=3)
FREE = {
    "red_noise": bn.FreeRedNoise(modes=8),
    "background": bn.FreeBackground((-16, -14), modes=4, correlations="hd"),
}
SETTINGS = SamplerSettings(draws=400, live_points=300, refits=0)
#: The slowest band, one that shares a block's tables, and one in which heavy binaries are left out.
BANDS = [(3e-9, 5e-9), (3e-8, 3.3e-8), (9.7e-8, 1e-7)]


def cubes(band, signal=WITH_PULSAR_TERMS, array=NOISE):
    masses = CHIRP_MASSES if signal.pulsar_term else None
    prior = SourcePrior.isotropic(band, bn.AmplitudePrior.log_uniform(), masses)
    marginalised = Model(replace(array, **FREE), signal).marginalised_for(prior)
    return signal.direct_kernel(marginalised.leaning, prior), signal.kernel(marginalised, prior)


@pytest.mark.parametrize("signal", [WITH_PULSAR_TERMS, EARTH_TERM], ids=["both", "earth"])
@pytest.mark.parametrize("band", BANDS)
def test_the_lanes_follow_the_kernel_over_the_prior_and_its_corners(band, signal):
    cube, rng = cubes(band, signal)[0], np.random.default_rng(0)
    sites = even_sites(cube, 2 * SETS, rng)
    sites[SETS:] = np.clip(rng.integers(2, size=sites[SETS:].shape), 1e-6, 1 - 1e-6)
    lanes = lattice(cube.lanes, cube.lane_axes, rng, SETS)
    rough, placement = cube.table(sites, lanes, 1e-13)
    points = sites.repeat(cube.lanes, axis=0)
    points[:, : cube.lane_axes], log_jacobian = placement(*np.indices(rough.shape).reshape(2, -1))
    plain = (cube.log_likelihood(points) + log_jacobian).reshape(rough.shape)
    matters = np.maximum(rough, plain) > np.quantile(plain, 0.9) - 3
    assert 0.2 < matters.mean() < 0.99
    assert np.std((rough - plain)[matters]) < 0.3
    assert special.logsumexp(rough) == pytest.approx(special.logsumexp(plain), abs=0.05)


@pytest.mark.parametrize("band", BANDS)
def test_the_sum_is_that_of_a_climb(band):
    direct, climbing = cubes(band)
    summed = direct_draws(direct, np.random.default_rng(0), SETTINGS, for_limit=True)
    # In the top band a limit's tail has spikes, and a climb that seeks them states a wide error.
    plain, climbed = (
        bin_draws(climbing, np.random.default_rng(1), SETTINGS, limit_on)[0]
        for limit_on in (None, "amplitude")
    )
    error = np.hypot(summed.error, plain.error)
    assert abs(summed.draws.log_total - plain.draws.log_total) < 3.3 * error < 0.3
    flat = Tilt.of(direct.prior, "amplitude").under_flat_prior
    limits = [flat(one.draws).quantiles("amplitude", 0.95) for one in (summed, climbed)]
    assert abs(np.log(limits[0] / limits[1])) < 3.3 * 0.05 * 2**0.5


def test_the_lanes_as_placed_fill_the_prior():
    cube, rng = cubes(BANDS[1])[0], np.random.default_rng(0)
    lanes = lattice(cube.lanes, cube.lane_axes, rng, 1024)
    lanes[..., 0] = cube.prior.free["amplitude"].cdf(np.array(3e-14))
    rough, placement = cube.table(even_sites(cube, len(lanes), rng), lanes, 1e-13)
    levels, log_jacobian = placement(*np.indices(rough.shape).reshape(2, -1))
    assert np.mean(np.abs(levels[:, 1] - 0.5) < 0.25) > 0.7  # so loud a binary hides edge on
    for own in levels.T[1:]:
        volumes = np.histogram(own, 4, (0, 1), weights=np.exp(log_jacobian))[0] / len(own)
        np.testing.assert_allclose(volumes, 0.25, rtol=0.15)


@pytest.mark.parametrize("snr", [12, 100])
def test_a_band_with_a_signal_is_left_to_the_climb(snr):
    array = bn.inject(NOISE, bn.Source(1.0, 0.3, 3.15e-8, chirp_mass=1e9), snr=snr)
    direct = cubes(BANDS[1], array=array)[0]
    assert direct_draws(direct, np.random.default_rng(0), SETTINGS, for_limit=False) is None


def test_a_limit_that_its_sample_leaves_rough_gets_more_sites_and_not_more_draws(monkeypatch):
    direct, few = cubes(BANDS[0])[0], SETTINGS._replace(draws=70, most_tries=100)
    monkeypatch.setattr(
        "bilby_nullstream.inference.solve.direct_draws.sample_lacking", lambda *_: 0
    )
    usual = direct_draws(direct, np.random.default_rng(0), few, for_limit=True)
    monkeypatch.setattr("bilby_nullstream.inference.solve.bin_draws.LIMIT_ERROR", 0.015)
    fine = direct_draws(direct, np.random.default_rng(0), few, for_limit=True)
    error = Tilt.of(direct.prior, "amplitude").limit_error
    assert error(fine.draws) < 0.015 < error(usual.draws)
    assert fine.evaluations >= 2 * usual.evaluations and len(fine.draws) < 7000
