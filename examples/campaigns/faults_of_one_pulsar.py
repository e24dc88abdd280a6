"""How often a step, a glitch or red noise in one of eight pulsars passes for a binary.

In so small an array a pulsar term has the least to contradict it. Each fault has an SNR of 15.
Arguments set the number of workers, and of each kind.
"""

import os
import sys

from verdicts import FAULTS, tabulate

import bilby_nullstream as bn

MOST_PASSED = 0.05

if __name__ == "__main__":
    workers = int(sys.argv[1]) if sys.argv[1:] else min(os.cpu_count(), 8)
    each = int(sys.argv[2]) if sys.argv[2:] else 48
    array = bn.simulate_array(8, toas=200, timing_model=True)
    counts = tabulate(array, dict.fromkeys(FAULTS, each), "faults_of_one_pulsar.jsonl", workers)
    # Only a detection can be called a binary.
    passed, total = sum(counts[kind, "detected"] for kind in FAULTS), each * len(FAULTS)
    print(f"{passed} of {total} are detections")
    sys.exit("missed: too many faults pass" if passed > MOST_PASSED * total else 0)
