"""The mock challenge's par and tim files, read by tempo2, give the map of its feather files."""

import sys
from pathlib import Path

import numpy as np

import bilby_nullstream as bn

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from timing import data_folder

mock, rows = data_folder() / "mdc2", []
print(f"{'':20}{'ln B':>12}{'50% deg²':>12}{'90% deg²':>12}{'peak RA':>12}{'peak Dec':>12}")
for name in ("dataset_3b_partim", "dataset_3b"):
    array = bn.read_array(mock / name, mock / "group1_psr_noise.json")
    found = bn.localise(array, 6.1e-9).summary
    rows.append(
        [found.log_bayes_factor, found.area_50, found.area_90, found.peak_ra, found.peak_dec]
    )
    print(f"{name:20}" + "".join(f"{value:12.4f}" for value in rows[-1]))
differences = np.abs(np.subtract(*rows))
allowed = [0.01, 1e-3 * rows[1][1], 1e-3 * rows[1][2], 0.01, 0.01]
print("ln B may differ by 0.01, the areas by 0.1% and the peak by 0.01°")
sys.exit(not (differences <= allowed).all())
