"""Arrays whose background is loudly correlated, with their evidences by plain Monte Carlo.

The TOAs are evenly spaced and the binary is at a Fourier frequency, so each mode has a dense
covariance of its own between the pulsars. Every parameter of the noise and the source is drawn.
"""

from dataclasses import replace

import numpy as np
from dense import YEAR
from scipy import special

import bilby_nullstream as bn
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.physics.binary import strain_amplitudes
from bilby_nullstream.physics.correlations import CORRELATIONS
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.signals.circular.signal import CircularBinary

RMS, HARMONIC, STEADY_MASS = 3e-9, 2, 1e6
BACKGROUND, RED_NOISE, SLOPES = (-14.6, -13.5), (-16.0, -13.5), (4.2, 4.45)
AMPLITUDES = bn.AmplitudePrior.log_uniform(2e-15, 2e-13)
_STEPS, _SWEEPS = 25, 12  # of each amplitude's proposal

#: A LoudArray's arguments; ln B of its correlations; and that of a binary beside them. If there is
#: one, rare draws carry the second, which may be low. A campaign repeats them.
CASES = {
    "ten": ((18, 7), 9.38, -0.99),
    "ten, and a binary": ((18, 7, 4), 9.01, 0.35),
    "fifty": ((28, 12), 45.31, -0.98),
    "fifty, and an Earth term": ((28, 12, 4, False), 43.98, 0.16),
}


class LoudArray:
    """With free red noise in each pulsar, a free background, and a binary of this ``snr``."""

    def __init__(self, pulsars, modes, snr=0, pulsar_term=True, correlations="hd"):
        toas, shape = 2 * modes + 3, {"modes": modes, "correlations": correlations}
        noise = {
            "background": bn.Background(-14, **shape),
            "red_noise": bn.PowerLaw(-15.2, 4.3, modes),
        }
        array = bn.simulate_array(pulsars, toas=toas, rms=RMS, seed=1, **noise)
        frequency = HARMONIC / array.span
        if snr:
            source = bn.Source(1.0, 0.3, frequency, cos_iota=0.6, chirp_mass=STEADY_MASS)
            array = bn.inject(array, replace(source, pulsar_term=pulsar_term), snr=snr)
        # The modes are orthogonal if the two ends count by half.
        weights = np.r_[0.5, np.ones(toas - 2), 0.5]
        array = replace(
            array,
            pulsars=[replace(one, errors=RMS / np.sqrt(weights)) for one in array],
            red_noise=bn.FreeRedNoise(RED_NOISE, SLOPES, modes=modes),
            background=bn.FreeBackground(BACKGROUND, **shape),
        )
        self.model = Model(array, CircularBinary(pulsar_term))
        self.prior = SourcePrior.isotropic(
            frequency, AMPLITUDES, STEADY_MASS if pulsar_term else None
        )
        self._frequencies = np.arange(1, modes + 1) / array.span
        waves = np.exp(2j * np.pi * self._frequencies[:, None] * array.pulsars[0].toas)
        residuals = np.transpose([one.residuals for one in array])
        self._data = 2 * (waves * weights) @ residuals / weights.sum()
        self._white = 2 * RMS**2 / weights.sum()
        self._correlations = CORRELATIONS[correlations].matrix(array.positions)

    def _covariances(self, amplitudes, slopes, correlations):
        """Draws × modes × pulsars × pulsars. The background is the last column of the draws."""
        powers = (self._frequencies[:, None] * YEAR) ** -slopes[:, None] * 100 ** amplitudes[
            :, None
        ]
        powers *= YEAR**3 / (12 * np.pi**2 * self.model.array.span)
        own = (powers[..., :-1, None] + self._white) * np.eye(len(correlations))
        return own + powers[..., -1:, None] * correlations

    def _log_likelihoods(self, *noise):
        covariances, data = (
            self._covariances(*noise),
            np.stack([self._data.real, self._data.imag], 2),
        )
        chi2 = np.sum(data * np.linalg.solve(covariances, data[None]), axis=(1, 2, 3))
        return -chi2 / 2 - np.linalg.slogdet(covariances)[1].sum(axis=1)

    def noise(self, count, rng, correlated=True):
        """Draws whose weights sum to the evidence.

        Each amplitude is proposed from its likelihood along a line, averaged over some such lines
        through the posterior, which Gibbs sampling finds.
        """
        size = len(self._correlations)
        correlations = self._correlations if correlated else np.eye(size)
        low, high = np.transpose([*[RED_NOISE] * size, BACKGROUND])
        middles = low + (high - low) * (np.arange(_STEPS)[:, None] + 0.5) / _STEPS
        point, slopes = np.r_[low[:-1], -14], np.full((count, size + 1), 13 / 3)
        chances = np.zeros((size + 1, _STEPS))
        for k in [*range(size + 1)] * _SWEEPS:
            line = np.where(np.arange(size + 1) == k, middles, point)
            values = self._log_likelihoods(line, slopes[:_STEPS], correlations)
            point[k] = rng.choice(middles[:, k], p=special.softmax(values))
            chances[k] += special.softmax(values / (2 if k == size else 1.1)) / _SWEEPS
        drawn = np.transpose([rng.choice(_STEPS, count, p=own) for own in chances])
        log_weights = -np.log(_STEPS * chances[range(size + 1), drawn]).sum(axis=1) - np.log(count)
        amplitudes = low + (high - low) * (drawn + rng.random(drawn.shape)) / _STEPS
        slopes[:, :-1] = rng.uniform(*SLOPES, (count, size))
        for rows in np.array_split(np.arange(count), 1 + count // 200):
            log_weights[rows] += self._log_likelihoods(amplitudes[rows], slopes[rows], correlations)
        return Draws({"amplitudes": amplitudes, "slopes": slopes}, log_weights)

    def sources(self, noise, batches, rng, correlated=True, direction=None):
        """The amplitudes of draws from the prior, whose weights sum to B against this noise.

        Each batch of 1,000 is under one draw of the noise.
        """
        positions, data = self.model.array.positions, self._data[HARMONIC - 1]
        correlations = self._correlations if correlated else np.eye(len(positions))
        noise, found = noise.resampled(batches, rng), []
        covariances = self._covariances(noise["amplitudes"], noise["slopes"], correlations)
        for precision in np.linalg.inv(covariances[:, HARMONIC - 1]):
            u = rng.random((6, 1000))
            place = 2 * np.pi * u[0], np.arcsin(2 * u[1] - 1)
            place = np.outer(direction, np.ones(1000)) if direction else place
            amplitude = AMPLITUDES.quantile(u[2])
            wave = strain_amplitudes(amplitude, 2 * u[3] - 1, np.pi * u[4], 2 * np.pi * u[5])
            wave = wave.reshape(-1, 2, 2) @ [1j, 1] / (2 * np.pi * self._frequencies[HARMONIC - 1])
            signals = np.einsum("npk,nk->np", bn.antenna_patterns(*place, positions), wave)
            if self.model.signal.pulsar_term:
                signals = signals * (1 + np.exp(2j * np.pi * rng.random(signals.shape)))
            gains = np.sum((signals @ precision).conj() * (data - signals / 2), axis=1).real
            found.append(Draws({"amplitude": amplitude}, gains - np.log(1000 * batches)))
        return Draws.concatenate(found)
