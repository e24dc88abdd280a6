"""All of `reproduce` on two cores: under 10 minutes, with the paper's numbers."""

import subprocess
import sys
import tempfile
from pathlib import Path

from timing import best_time

with tempfile.TemporaryDirectory() as folder:
    command = [sys.executable, "-m", "bilby_nullstream", "reproduce", "--workers", "2"]
    seconds = best_time(lambda: subprocess.run([*command, "--outdir", folder], check=True), 1)
    print(f"reproduce on two workers: {seconds / 60:.1f} minutes (target: under 10)")
    check = Path(__file__).parents[1] / "campaigns" / "paper.py"
    sys.exit(subprocess.run([sys.executable, check, folder]).returncode)
