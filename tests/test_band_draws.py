"""What steers a band's sampler, and what makes it refit, must leave its answers as they are."""

from dataclasses import replace

import numpy as np
import pytest

import bilby_nullstream as bn
from bilby_nullstream.inference import band_draws
from bilby_nullstream.inference.band_draws import Effort
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior

PRIOR = SourcePrior.isotropic(5e-9, bn.AmplitudePrior.log_uniform(1e-15, 1e-13), (1e8, 1e9))
EFFORT = Effort(draws=500, live_points=300, refits=0)


@pytest.fixture(scope="module")
def summed():
    background = bn.Background(-14.7, modes=4, correlations="hd")
    array = bn.simulate_array(10, toas=50, timing_model=True, background=background, seed=1)
    free = bn.FreeBackground((-16, -14), modes=4, correlations="hd")
    return Model(replace(array, background=free), pulsar_term=True).summed(PRIOR)


def test_steering_by_the_correlations_changes_neither_evidence(summed, monkeypatch):
    steered, band = band_draws.band_draws(summed, PRIOR, np.random.default_rng(0), EFFORT)
    assert band_draws._correlations_can_steer(band)
    monkeypatch.setattr(band_draws, "_FEW_LEADERS", 1000)
    plain = band_draws.band_draws(summed, PRIOR, np.random.default_rng(1), EFFORT)[0]

    def evidences(draws):
        return draws.log_total, draws.reweighted(-draws["log_correlation"]).log_total

    assert evidences(steered.draws) == pytest.approx(evidences(plain.draws), abs=0.15)


def test_a_fault_that_only_all_the_draws_show_is_refitted(summed, monkeypatch):
    sizes = []

    def faithful_but_for_the_second_look(band, draws):
        sizes.append(len(draws))
        return len(sizes) != 2

    monkeypatch.setattr(band_draws, "_is_faithful", faithful_but_for_the_second_look)
    effort = Effort(draws=200, live_points=200, refits=1)
    found, band = band_draws.band_draws(summed, PRIOR, np.random.default_rng(0), effort)
    assert sizes[0] < effort.draws < sizes[1] and band.fitted is not None and found.converged
