"""Chromatic noise that the radio frequencies cannot pin down is among a pulsar's states."""

from dataclasses import replace

import dense
import numpy as np
import pytest

import bilby_nullstream as bn
from bilby_nullstream.inference.significance.noise_simulation import simulated_grams
from bilby_nullstream.inference.solve.solve import QUICK, solve
from bilby_nullstream.model.choice import FULL, PAPER
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.noise.states.chromatic import loose_noise
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.signals.circular.signal import EARTH_TERM
from bilby_nullstream.simulation.arrays import with_new_noise

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

F, DM = 7e-9, bn.PowerLaw(-13.3, 3, 6, chromatic_index=2)
FREE = bn.FreeRedNoise(modes=8, chromatic=True)


def observed(bands, law=DM, count=40):
    """A pulsar for each pair of radio frequencies in MHz, which its TOAs take in turn."""
    array = bn.simulate_array(len(bands), toas=count, uneven=True, timing_model=True)
    noise = bn.NoiseModel(power_laws=(law,))
    pairs = zip(array, bands, strict=True)
    pulsars = [replace(x, radio_frequencies=np.resize(b, count), noise=noise) for x, b in pairs]
    return with_new_noise(replace(array, pulsars=pulsars))


MIXED = observed([(1400.0, 1420.0), (700.0, 2800.0), (1000.0, 1000.0)])


def test_only_audible_noise_in_a_narrow_band_is_loose():
    assert list(loose_noise(MIXED)) == [0, 2]
    assert not loose_noise(observed([(1400.0, 1400.0)], replace(DM, log10_amplitude=-17)))
    assert FULL.applied_to(MIXED).red_noise.chromatic and PAPER.applied_to(MIXED) is MIXED
    fixed = bn.ModelChoice(free_chromatic_noise=False).applied_to(MIXED)
    assert not Model(fixed, EARTH_TERM).marginalised(8).data.loose
    assert "noise of SIM0000" in Model(FULL.applied_to(MIXED), EARTH_TERM).assumptions[2]


def test_every_kind_of_state_is_that_of_dense_algebra():
    noise = Model(replace(MIXED, red_noise=FREE), EARTH_TERM).marginalised(8).noise
    states, cells, offsets = noise.states(noise.cells[0])[0], noise._blends[0], []
    assert np.exp(cells.log_prior).sum() == pytest.approx(1)
    for row in (3, 14, 15, len(cells.sigmas) - 1):
        for amplitude in np.searchsorted(cells.squares, [1e-29, 1e-28, 3e-28]):
            state = row * len(cells.squares) + amplitude
            level, gamma, power = cells.values(np.array(state))
            scaled = DM.log10_amplitude + np.log10(power + 1e-4 / 0.9999) / 2
            red = bn.PowerLaw(float(level), float(gamma), 8, span=MIXED.span)
            model = bn.NoiseModel(power_laws=(red, replace(DM, log10_amplitude=scaled)))
            exact = dense.log_noise_likelihood(
                bn.PulsarArray([replace(MIXED.pulsars[0], noise=model)])
            )
            offsets.append(states.log_posterior[state] - cells.log_prior.ravel()[state] - exact)
    assert np.ptp(offsets) < 0.02


def test_a_joined_pulsar_has_its_data_sets_loose_noise():
    other = replace(MIXED, pulsars=[replace(one, toas=one.toas + 1e5) for one in MIXED])
    joined = bn.combine(MIXED, other)
    loose, fixed = (
        Model(replace(joined, red_noise=replace(FREE, chromatic=x)), EARTH_TERM)
        .marginalised(8)
        .data
        for x in (True, False)
    )
    assert loose.loose == (0, 2)
    again = loose.with_red_noise(np.r_[np.zeros(16), np.ones(16)])
    kept = np.r_[:16, 32 : again.grams.shape[-1]]
    sizes = np.sqrt(fixed.grams.diagonal(axis1=1, axis2=2) + 1e-6 * fixed.grams.max())
    differences = again.grams[:, kept[:, None], kept] - fixed.grams
    assert np.abs(differences / sizes[:, None] / sizes[..., None]).max() < 1e-5
    np.testing.assert_allclose(again.log_determinants, fixed.log_determinants, atol=1e-5)


def test_simulated_data_have_the_drawn_chromatic_noise():
    marginalised = Model(replace(MIXED, red_noise=FREE), EARTH_TERM).marginalised(8)
    noise, rng = marginalised.noise, np.random.default_rng(0)
    chromatic = 14 * len(noise.red_cells.squares) + np.searchsorted(noise.red_cells.squares, 1e-27)
    states = np.array([chromatic, 0, 0])
    drawn = Draws({"cell": np.zeros(1, int), **noise.values(states[None])})
    scores = []
    for _ in range(200):
        data = replace(marginalised.data, grams=simulated_grams(marginalised, drawn, rng))
        gram = noise.under(data, states).grams[0]
        scores.append(gram[-1, 16] / np.sqrt(gram[16, 16]))
    assert np.var(scores) == pytest.approx(1, abs=0.35)


def test_a_binary_that_a_fit_took_for_dm_noise_is_taken_back():
    quiet = observed([(1400.0, 1400.0)] * 6, replace(DM, log10_amplitude=-18))
    loud = bn.inject(quiet, bn.Source(1.0, 0.4, F, pulsar_term=False), snr=14)
    absorbed = bn.NoiseModel(power_laws=(DM,))
    array = replace(loud, pulsars=[replace(one, noise=absorbed) for one in loud])
    prior, background = (
        SourcePrior.isotropic(F, bn.AmplitudePrior.log_uniform()),
        bn.Background(-15.5, modes=4, correlations="hd"),
    )
    freed, fixed = (
        solve(
            Model(
                replace(array, red_noise=replace(FREE, chromatic=x), background=background),
                EARTH_TERM,
            ),
            prior,
            np.random.default_rng(0),
            QUICK,
        ).log_bayes_factor
        for x in (True, False)
    )
    assert fixed < 1 and freed > 5


def test_pulsars_with_and_without_it_make_one_result():
    array = observed([(1400.0, 1420.0), (700.0, 2800.0)] * 3)
    array = bn.inject(array, bn.Source(1.0, 0.4, F, chirp_mass=1e8), snr=20)
    array = replace(array, red_noise=FREE, background=bn.FreeBackground(modes=4))
    found = bn.validate(array, F, simulations=2)
    assert found.simulations.log_bayes_factor > 3 > max(found.simulations.trials)
