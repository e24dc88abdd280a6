"""How often a candidate's 90% band holds the true signal, under the full model.

Noise and binaries are drawn from the priors, and the first 20 data sets with evidence for a binary
are kept. That choice rests on the data alone, so it leaves the coverage as it is. One data set's
times are not independent, so the error is the scatter between data sets.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from scipy import stats

import bilby_nullstream as bn
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import CHIRP_MASSES, SourcePrior
from bilby_nullstream.physics.constants import DAY
from bilby_nullstream.signals.circular.signal import WITH_PULSAR_TERMS
from bilby_nullstream.simulation.arrays import residuals_at
from bilby_nullstream.simulation.from_priors import draw_from_priors

SEED, CANDIDATES, FREQUENCY = 28, 20, 1.5e-8
AMPLITUDES = bn.AmplitudePrior.log_uniform(5e-15, 3e-14)
warnings.simplefilter("ignore", bn.ResultWarning)

array = replace(
    bn.simulate_array(6, toas=80, uneven=True, timing_model=True, noise=False, seed=SEED),
    red_noise=bn.FreeRedNoise((-16, -14), (2, 5), modes=10),
    background=bn.FreeBackground((-15.5, -14.5), modes=10, correlations="hd"),
)
model = Model(array, WITH_PULSAR_TERMS)
prior = SourcePrior.isotropic(FREQUENCY, AMPLITUDES, CHIRP_MASSES)
shares, tried = [], 0
while len(shares) < CANDIDATES:
    truth, tried = draw_from_priors(model, prior, job_rng(SEED, tried)), tried + 1
    choice = bn.ModelChoice(mend_noise=False)
    result = bn.localise(truth.array, FREQUENCY, prior=AMPLITUDES, model=choice, draws=500)
    if result.summary.has_evidence:
        band = result.tables()["waveform"]
        times = np.reshape(band["mjd"], (len(array), -1)) * DAY - array.reference_time
        true = np.concatenate(residuals_at(times, array, truth.source, truth.distances))
        shares.append(np.mean((band["low"] <= true) & (true <= band["high"])))
        print(f"ln B = {result.log_bayes_factor:6.1f}: {shares[-1]:.0%}", flush=True)
mean, error = np.mean(shares), stats.sem(shares)
print(
    f"{len(shares)} candidates in {tried} data sets: held at {mean:.1%} ± {error:.1%} of the times"
)
sys.exit(int(abs(mean - 0.9) > stats.t.ppf(0.9995, len(shares) - 1) * error))
