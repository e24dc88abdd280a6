"""Our likelihood ratio beside enterprise's on EPTA DR2, with each kind of background."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import bilby_nullstream as bn

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from timing import data_folder, run_peer

folder, log10_amplitude = data_folder() / "epta_dr2", -14.6
array = bn.read_array(folder)
source = {
    "ra": 2.7, "dec": 0.15, "frequency": 4.5e-9, "amplitude": 3e-14,
    "cos_iota": 0.4, "psi": 0.7, "phase": 1.1,
}  # fmt: skip
converted = {name: float(value) for name, value in bn.to_enterprise(source).items()}
arguments = map(json.dumps, (array.reference_time, log10_amplitude, converted))
theirs = run_peer("ENTERPRISE_PYTHON", "enterprise_ratio.py", folder, *arguments)

worst = 0.0
for name, background in [
    ("none", None),
    ("uncorrelated", bn.Background(log10_amplitude)),
    ("hd", bn.Background(log10_amplitude, correlations="hd")),
]:
    likelihood = bn.NullStreamLikelihood(replace(array, background=background))
    ours = likelihood.log_likelihood_ratio(source)
    worst = max(worst, abs(ours - theirs[name]))
    print(f"background {name:13} ours {ours:12.6f}  enterprise {theirs[name]:12.6f}")
sys.exit(worst > 1e-3)
