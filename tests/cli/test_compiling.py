import json
from argparse import Namespace

import numba
import numpy as np
import pytest

from bilby_nullstream._progress import before_compiling
from bilby_nullstream._threads import limit_threads
from bilby_nullstream.cli import compiling
from bilby_nullstream.signals.circular.waveform import Extent

FIXED = np.zeros(3, np.float32)
FIXED.flags.writeable = False


@pytest.mark.parametrize(
    "value",
    [1, 0.5, True, FIXED, np.zeros((2, 3), bool).T, (1, 2), (FIXED, 1j), Extent(4, 2, 1.0, 2.0)],
)
def test_a_type_comes_back_from_its_description(value):
    described = json.dumps(compiling.description(numba.typeof(value)))
    assert compiling.numba_type(json.loads(described)) == numba.typeof(value)


def test_the_first_command_says_once_that_it_compiles_and_waits_for_the_others(
    tmp_path, monkeypatch, capsys
):
    row = {"commands": ["scan"], "kernel": "no.such.kernel", "seconds": 1, "types": []}
    (listed := tmp_path / "kernels.jsonl").write_text(json.dumps(row))
    monkeypatch.setattr(compiling, "USUAL_KERNELS", listed)
    monkeypatch.setattr("bilby_nullstream._kernel_cache.marker", tmp_path.joinpath)
    for is_first in (True, False):
        with limit_threads(2), compiling.compiling(Namespace(command_name="analyse")):
            for _ in range(2):
                before_compiling[-1](row["kernel"])
        said = capsys.readouterr().err
        assert said.count("note: compiling") == 1 and ("compiling: 100%" in said) == is_first
        assert (tmp_path / "scan").exists() and not before_compiling
