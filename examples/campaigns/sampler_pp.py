"""bilby's P-P test of the nullstream sampler, on all seven parameters.

200 sources are drawn from the analysis prior, whose median SNR is near 10. Each is added to new
noise in an uneven array with red noise and a timing model. Passes if the combined p-value is
above 0.01, and each parameter's is above 0.001.
"""

import sys

import bilby
import numpy as np
from tqdm import tqdm

import bilby_nullstream as bn
from bilby_nullstream.noise.simulation import with_new_noise
from bilby_nullstream.plugin.sampler import NullStreamSampler

INJECTIONS = 200
bilby.core.utils.setup_logger(log_level="WARNING")
bilby.core.utils.random.seed(0)
red = bn.PowerLaw(-14.5, 3, modes=10)
array = bn.simulate_array(12, toas=120, uneven=True, timing_model=True, red_noise=red, seed=0)
priors = bn.BinaryPriorDict(frequency=(1.2e-8, 1.8e-8), amplitude=bn.AmplitudePrior(0, 1.4e-14))

results, snrs = [], []
for seed in tqdm(range(INJECTIONS)):
    truth = priors.sample()
    data = bn.inject(with_new_noise(array, seed), bn.Source(**truth))
    likelihood = bn.NullStreamLikelihood(data, priors)
    # run_sampler does the same, but spends a second listing the installed packages.
    sampler = NullStreamSampler(
        likelihood, priors, injection_parameters=truth, soft_init=True, nsamples=500, seed=seed
    )
    results.append(sampler.run_sampler())
    results[-1].samples_to_posterior(likelihood, priors)
    snrs.append(likelihood.match(truth)[1] ** 0.5)

_, found = bilby.result.make_pp_plot(results, filename="sampler_pp.png")
print(f"{INJECTIONS} injections, median SNR {np.median(snrs):.1f}, largest {max(snrs):.1f}")
for name, p_value in zip(found.names, found.pvalues, strict=True):
    print(f"{name:10} p = {p_value:.3f}")
print(f"combined   p = {found.combined_pvalue:.3f}")
sys.exit(int(not (found.combined_pvalue > 0.01 and min(found.pvalues) > 0.001)))
