"""The example scripts, at small size."""

import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("name", ["run_dynesty", "compare_samplers", "burst", "limit_3c66b"])
def test_an_example_runs_and_draws(name, tmp_path, request):
    if name == "limit_3c66b":
        request.getfixturevalue("data_folder")
    subprocess.run([sys.executable, EXAMPLES / f"{name}.py", "--small"], cwd=tmp_path, check=True)
    assert list(tmp_path.rglob("*.png"))
