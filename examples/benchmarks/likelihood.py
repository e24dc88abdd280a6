"""One call of NullStreamLikelihood against one of enterprise's, on EPTA DR2 and one thread."""

import json
import time

import bilby
from timing import best_time, data_folder, run_peer

import bilby_nullstream as bn

bilby.core.utils.setup_logger(log_level="WARNING")
bilby.core.utils.random.seed(0)
folder = data_folder() / "epta_dr2"
array = bn.read_array(folder)
faint = bn.AmplitudePrior(0, 1e-13)

for name, frequency, target in [("fixed", 4.5e-9, 500), ("free", (1e-9, 1e-7), 200)]:
    priors = bn.BinaryPriorDict(frequency=frequency, amplitude=faint)
    sources = [priors.sample() for _ in range(30)]
    arguments = json.dumps(array.reference_time), json.dumps(list(map(bn.to_enterprise, sources)))
    theirs = run_peer("ENTERPRISE_PYTHON", "enterprise_likelihood_time.py", folder, *arguments)
    start = time.perf_counter()
    likelihood = bn.NullStreamLikelihood(array, priors)
    set_up = time.perf_counter() - start

    def ratios(likelihood=likelihood, sources=sources):
        return [likelihood.log_likelihood_ratio(source) for source in sources]

    difference = max(
        abs(a - b) / max(1, abs(b)) for a, b in zip(ratios(), theirs["ratios"], strict=True)
    )
    ours = best_time(ratios, repeats=100) / len(sources)
    print(
        f"{name} frequency: {ours * 1e6:.1f} µs after {set_up:.1f} s of set-up; enterprise "
        f"{theirs['seconds'] * 1e3:.1f} ms; {theirs['seconds'] / ours:,.0f} times faster "
        f"(target {target}); values differ by {difference:.0e}"
    )

for marginalise in ("phase", "amplitudes"):
    priors = bn.BinaryPriorDict(frequency=4.5e-9)
    likelihood = bn.NullStreamLikelihood(array, priors, marginalise)
    fixed = [{**source, "frequency": 4.5e-9} for source in sources]
    seconds = best_time(lambda: ratios(likelihood, fixed), repeats=20) / len(fixed)  # noqa: B023
    print(f"with the {marginalise} marginalised: {seconds * 1e6:.0f} µs")
