"""The cache of compiled kernels, on a toy package whose kernel takes parts from another file."""

import os
import subprocess
import sys

import pytest

PHYSICS = """
from bilby_nullstream._compiled import inline

@inline
def scaled(x):
    return {} * x
"""
MODEL = """
from bilby_nullstream._compiled import kernel
from toy.physics import scaled

@kernel
def model(x):
    return scaled(x)
"""
SCRIPT = """
from toy.model import model
{}
print(*map(model, {}), sum(model.stats.cache_hits.values()))
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (tmp_path / "toy").mkdir()
    for name, text in [("__init__", ""), ("physics", PHYSICS.format(2)), ("model", MODEL)]:
        (tmp_path / f"toy/{name}.py").write_text(text)
    return tmp_path / "toy"


def start(arguments=(1,), before=""):
    command = [sys.executable, "-B", "-c", SCRIPT.format(before, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def answers_and_hits(process):
    printed = process.communicate()[0].strip()
    assert process.returncode == 0
    return printed


def cached(toy):
    return set((toy / "__pycache__").iterdir())


def test_two_first_runs_at_once_and_then_an_edit_to_an_inlined_function(toy):
    both = [start([1]), start([0.25])]
    assert [answers_and_hits(process) for process in both] == ["2 0", "0.5 0"]
    assert answers_and_hits(start([1, 0.25])) == "2 0.5 2"

    before, times = cached(toy), (toy / "physics.py").stat()
    (toy / "physics.py").write_text(PHYSICS.format(3))
    os.utime(toy / "physics.py", ns=(times.st_atime_ns, times.st_mtime_ns))  # as an archive might
    assert answers_and_hits(start()) == "3 0"
    (current,) = cached(toy)
    assert current not in before

    current.write_bytes(current.read_bytes()[:100])
    assert answers_and_hits(start()) == "3 0"


def test_a_cache_that_can_no_longer_be_written_is_no_error(toy):
    spoil = "import os; os.rmdir('toy/__pycache__'); open('toy/__pycache__', 'w').close()"
    assert answers_and_hits(start(before=spoil)) == "2 0"


def test_code_that_was_replaced_while_it_ran_is_not_kept(toy):
    assert answers_and_hits(start(before="open('toy/physics.py', 'a').write('#')")) == "2 0"
    assert not cached(toy)


def test_a_kernel_that_is_compiled_elsewhere_meanwhile_is_not_compiled_again(toy):
    elsewhere = (
        "import subprocess, sys; from bilby_nullstream._progress import before_compiling\n"
        "command = [sys.executable, '-B', '-c', 'from toy.model import model; model(1)']\n"
        "before_compiling.append(lambda name: print(name, subprocess.call(command)))"
    )
    assert answers_and_hits(start(before=elsewhere)) == "toy.model.model 0\n2 1"
