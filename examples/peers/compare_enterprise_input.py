"""Models built in enterprise give its likelihood ratio, and it reads the files that we write."""

import json
import sys
import tempfile
from pathlib import Path

import bilby_nullstream as bn

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from timing import data_folder, run_peer

released, reference_time = data_folder() / "ng15" / "feather", 58000 * 86400.0
source = {
    "ra": 2.7, "dec": 0.15, "frequency": 1.5e-8, "amplitude": 1e-11,
    "cos_iota": 0.4, "psi": 0.7, "phase": 1.1,
}  # fmt: skip
converted = {name: float(value) for name, value in bn.to_enterprise(source).items()}

worst = 0.0
with tempfile.TemporaryDirectory() as scratch:
    ours = Path(scratch, "our files, read by enterprise")
    names = ["J0557+1551", "J0605+3757", "J1012-4235"]
    bn.write_array(bn.read_array(released, include=names, reference_time=reference_time), ours)
    arguments = (released, ours, scratch, reference_time, json.dumps(converted))
    ratios, refusal = run_peer("ENTERPRISE_PYTHON", "enterprise_input.py", *arguments)
    for name, theirs in ratios.items():
        likelihood = bn.NullStreamLikelihood(bn.read_array(Path(scratch, name)))
        found = likelihood.log_likelihood_ratio(source)
        worst = max(worst, abs(found - theirs))
        print(f"{name:32} ours {found:12.6f}  enterprise {theirs:12.6f}")
print(f"largest difference: {worst:.1e} (at most 1e-3 passes)")
print(f"a Hellings-Downs signal in the PTA: {refusal or 'WAS NOT REFUSED'}")
sys.exit(not (worst <= 1e-3 and "correlated between pulsars" in refusal))
