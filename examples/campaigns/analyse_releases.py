"""`analyse`, with no option but the data, gives the known answer for three public data sets."""

import sys
import time
from pathlib import Path

import numpy as np

import bilby_nullstream as bn

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from timing import data_folder

TRUE_POSITION, TRUE_FREQUENCY = (4.066617, np.pi / 2 - 1.431170), 6.1e-9  # of mock set 3b


def has_a_background_alone(result):
    said = any(line.startswith("There is a background") for line in result.answer)
    return said and result.verdict == "no detection"


def has_the_binary(result):
    return (
        result.verdict == "binary"
        and abs(result.search.frequency - TRUE_FREQUENCY) < 0.5 / result.given.span
        and result.skymap.crossmatch(*TRUE_POSITION).searched_probability <= 0.9
    )


def has_limits_alone(result):
    return result.verdict == "no detection" and not result.search.limits.best["set_by_prior"]


EXPECTED = {
    "mdc2/dataset_1b": has_a_background_alone,
    "mdc2/dataset_3b": has_the_binary,
    "epta_dr2": has_limits_alone,
}
failed = False
for name in sys.argv[1:] or EXPECTED:
    wall, cpu, outdir = time.perf_counter(), time.process_time(), Path(Path(name).name + "_answer")
    result = bn.analyse(data_folder() / name, journal=outdir / "journal", progress=True)
    result.save(outdir)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    is_right = result.failure is None and EXPECTED[name](result)
    print(result, f"\n{name}: {'as expected' if is_right else 'NOT as expected'}")
    print(f"{wall:.0f} s, and {cpu:.0f} s of CPU (under 600 s on two cores passes)\n")
    failed |= not is_right or wall > 600
sys.exit(int(failed))
