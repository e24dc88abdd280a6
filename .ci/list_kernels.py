"""Write cli/usual_kernels.jsonl, from what two commands compile. Run it when a kernel changes.

With --check, it writes nothing, and fails if the file's kernels or types are out of date.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from numba.core import event

import bilby_nullstream as bn
from bilby_nullstream.cli.compiling import USUAL_KERNELS, description
from bilby_nullstream.cli.main import main

# The larger array's noise is in single precision.
PULSARS = {"small": 6, "large": 14}
COMMANDS = {
    "localise": [f"localise {data} --frequency 8nHz --draws 100" for data in PULSARS],
    "scan": ["scan small --frequency-range 6nHz 12nHz --draws 100 --workers 1"],
}


class Outermost(event.Listener):
    """The kernels that Python calls, since each brings along those that it calls itself."""

    def __init__(self):
        self.rows, self._starts = [], []

    def on_start(self, _):
        self._starts.append(time.thread_time())

    def on_end(self, compiled):
        seconds = time.thread_time() - self._starts.pop()
        function, types = compiled.data["dispatcher"].py_func, compiled.data["args"]
        if not self._starts:
            row = {"kernel": f"{function.__module__}.{function.__name__}"}
            self.rows.append(
                {**row, "seconds": round(seconds, 1), "types": list(map(description, types))}
            )


def compiled_by_the_commands():
    """A command is taken to need all that the ones before it did."""
    for data, count in PULSARS.items():
        bn.write_array(bn.simulate_array(count, toas=60, timing_model=True, seed=1), data)
    rows = []
    for index, (name, lines) in enumerate(COMMANDS.items()):
        with event.install_listener("numba:compile", Outermost()) as listener:
            for line in lines:
                if main([*line.split(), "--outdir", name]):
                    sys.exit(f"{line} failed")
        rows += [{"commands": list(COMMANDS)[index:], **row} for row in listener.rows]
    return sorted(rows, key=lambda row: (row["kernel"], json.dumps(row["types"])))


def without_times(lines):
    return [{**json.loads(line), "seconds": None} for line in lines.splitlines()]


if sys.argv[1:] == ["--here"]:
    Path("rows").write_text("".join(json.dumps(row) + "\n" for row in compiled_by_the_commands()))
    sys.exit()

with tempfile.TemporaryDirectory() as scratch:
    empty = {**os.environ, "NUMBA_CACHE_DIR": scratch, "BILBY_NULLSTREAM_CACHE": scratch}
    command = [sys.executable, Path(__file__).resolve(), "--here"]
    subprocess.run(command, cwd=scratch, env=empty, stdout=subprocess.DEVNULL, check=True)
    found = Path(scratch, "rows").read_text()
if sys.argv[1:] != ["--check"]:
    USUAL_KERNELS.write_text(found)
elif without_times(found) != without_times(USUAL_KERNELS.read_text()):
    sys.exit(f"{USUAL_KERNELS.name} is out of date: run python .ci/list_kernels.py")
