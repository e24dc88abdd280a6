"""Reading the mock challenge and PPTA DR3 from par and tim files, and again from the cache.

Each reading is a new Python process, and its time includes that of starting up.
"""

import os
import sys
import tempfile

from timing import data_folder, measure

READ = "import sys, bilby_nullstream as bn; bn.read_array(sys.argv[1])"
# The most seconds on two cores: the first time, and from the cache.
TARGETS = {"mdc2/dataset_3b_partim": (60, 2), "ppta_dr3": (120, 10)}

missed = False
print("| Data | Reading | Wall time | CPU time | Memory |\n|---|---|--:|--:|--:|")
for name, targets in TARGETS.items():
    with tempfile.TemporaryDirectory() as cache:
        os.environ["BILBY_NULLSTREAM_CACHE"] = cache
        for reading, target in zip(("first", "from the cache"), targets, strict=True):
            wall, cpu, gigabytes = measure("-c", READ, data_folder() / name)
            print(f"| {name} | {reading} | {wall:.1f} s | {cpu:.1f} s | {gigabytes:.2f} GB |")
            missed |= wall > target
sys.exit(missed)
