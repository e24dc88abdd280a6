"""fit-noise from the stated errors alone, with two workers.

The targets are 2 minutes for EPTA DR2, and 10 minutes and 3 GB for 60 of NANOGrav's pulsars.
"""

import subprocess
import tempfile

from timing import data_folder, measure

WORKERS = 2
no_model = ["--without", "efac,equad,ecorr,red,dm,chromatic", "--terms", "efac,equad,ecorr,red,dm"]
for name in ("epta_dr2", "ng15_60"):
    with tempfile.TemporaryDirectory() as scratch:
        command = ["fit-noise", data_folder() / name, *no_model, "--workers", WORKERS]
        quiet = {"cwd": scratch, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        wall, cpu, gigabytes = measure("-m", "bilby_nullstream", *command, **quiet)
    print(f"{name}: {wall:.0f} s ({cpu:.0f} s of CPU); {gigabytes:.2f} GB in the largest process")
