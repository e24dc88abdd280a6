"""p-values of the EPTA's candidate and of NANOGrav's two best targets, and what a trial costs.

NANOGrav's figures are for 67 pulsars and an uncorrelated background (arXiv:2508.16534v1).
"""

import argparse
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import bilby_nullstream as bn

PUBLISHED = {
    "SDSS_J153636.22+044127.0": "B = 3.37, p = 0.01 to 0.03",
    "SDSS_J072908.71+400836.6": "B = 2.44, p = 0.05 to 0.08",
}


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def epta(data, simulations, scrambles):
    """The second run repeats the first but for its trials, with the noise already mended."""
    array = bn.read_array(data / "epta_dr2")
    _, first = timed(bn.validate, array, 4.6e-9)
    _, again = timed(bn.validate, array, 4.6e-9)
    found, whole = timed(bn.validate, array, 4.6e-9, simulations=simulations)
    share = (whole - again) / simulations / first
    print(f"EPTA DR2 at 4.6 nHz: ln B = {found.simulations.log_bayes_factor:.2f}")
    print(f"{first:.1f} s of CPU at first, and {share:.3f} of that for a simulation (target: 0.2)")
    for result in (found, bn.validate(array, 4.6e-9, scrambles=scrambles)):
        print(*(text for label, text in result.rows() if label == "False alarm"), flush=True)
    return share <= 0.2


def nanograv(data, simulations, scrambles):
    array = bn.read_array(
        data / "ng15_60",
        noise=data / "ng15/v1p1_all_dict.json",
        distances=data / "ng15/pulsar_distances_12p5.json",
        background=bn.FreeBackground(correlations="none"),
    )
    listed = bn.read_targets(data / "targets", frequency_of="wave")
    best = [target for target in listed if target.name in PUBLISHED]
    table = bn.targets(array, best, simulations=simulations, scrambles=scrambles).table
    for row in table:
        each = [
            f"{name} = {row[name]:.2g} ± {error:.1g}"
            if np.isfinite(error := row[f"{name}_error"])
            else f"{name} ≤ {row[name]:.2g}"
            for name in ("p_value", "position_p_value")
            if name in table.colnames
        ]
        ours = f"B = {np.exp(row['log_bayes_factor']):.2f}, {', '.join(each)}"
        print(f"{row['name']}: {ours}. Published: {PUBLISHED[row['name']]}")
    return not table["detected"].any()


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=bn.ResultWarning)
    runs = {"epta": epta, "nanograv": nanograv}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", nargs="+", choices=runs, default=list(runs))
    for name in ("simulations", "scrambles"):
        parser.add_argument(f"--{name}", type=int, default=200)
    options, data = parser.parse_args(), Path(os.environ["BILBY_NULLSTREAM_DATA"])
    passed = [runs[name](data, options.simulations, options.scrambles) for name in options.runs]
    sys.exit(0 if all(passed) else "missed")
