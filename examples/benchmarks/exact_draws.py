"""10,000 exact draws against as many effective samples from dynesty: EPTA DR2, one thread.

dynesty runs on all six parameters with 300 live points, and short walks. Its time and its
effective samples both grow in proportion to the live points, so its time is scaled up.
"""

import os

os.environ["BILBY_NULLSTREAM_THREADS"] = "1"

import bilby
from timing import data_folder

import bilby_nullstream as bn

DRAWS = 10_000
bilby.core.utils.setup_logger(log_level="WARNING")
priors = bn.BinaryPriorDict(frequency=4.5e-9)
likelihood = bn.NullStreamLikelihood(bn.read_array(data_folder() / "epta_dr2"), priors)
common = {"outdir": "exact_draws", "save": False, "seed": 0}

runs = [
    bilby.run_sampler(likelihood, priors, sampler="nullstream", nsamples=DRAWS, **common)
    for _ in range(3)
]
exact = min(run.sampling_time for run in runs)
nested = bilby.run_sampler(
    likelihood,
    priors,
    nlive=300,
    sample="acceptance-walk",
    naccept=10,
    check_point=False,
    resume=False,
    print_progress=False,
    **common,
)
effective = nested.meta_data["run_statistics"]["neffsamples"]
scaled = nested.sampling_time * DRAWS / effective
print(f"nullstream: {DRAWS:,} draws in {exact:.3f} s, ln B = {runs[0].log_bayes_factor:.3f}")
print(
    f"dynesty: {effective:,} effective samples in {nested.sampling_time:.1f} s, so {scaled:.0f} s "
    f"for {DRAWS:,}, ln B = {nested.log_bayes_factor:.2f} ± {nested.log_evidence_err:.2f}"
)
print(f"{scaled / exact:,.0f} times faster (target 100)")
