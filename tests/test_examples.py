"""The example scripts, at small size: two, and in the long tests all, with each release's too."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

ROOT = Path(__file__).parents[1]
QUICK = ["any_waveform", "limit_3c66b"]
NAMES = [*QUICK, "run_dynesty", "compare_samplers", "burst", "two_sources", "burst_with_memory"]
SCRIPTS = [ROOT / "examples" / f"{name}.py" for name in NAMES]
TODAYS = {script.read_bytes() for script in SCRIPTS}
RELEASED = sorted(ROOT.glob("tests/released/*/examples/*.py"))
SCRIPTS += [script for script in RELEASED if script.read_bytes() not in TODAYS]


@pytest.mark.parametrize(
    "script",
    [
        *SCRIPTS[: len(QUICK)],
        *(pytest.param(one, marks=pytest.mark.long) for one in SCRIPTS[len(QUICK) :]),
    ],
    ids=lambda script: str(script.relative_to(ROOT)),
)
def test_an_example_runs_and_draws(script, tmp_path, request, monkeypatch):
    if script.stem == "limit_3c66b":
        request.getfixturevalue("data_folder")
    monkeypatch.chdir(tmp_path)
    if script == SCRIPTS[0]:  # one runs as a user's does, and the others save loading the libraries
        subprocess.run([sys.executable, script, "--small"], check=True)
    else:
        monkeypatch.setattr(sys, "argv", [str(script), "--small"])
        runpy.run_path(str(script), run_name="__main__")
    assert list(tmp_path.rglob("*.png"))
