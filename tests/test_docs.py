"""Each page's `python` and `bash` blocks run, in order, in a folder with the public data.

So do those of each release, which ``released/`` keeps, unless today's page still has them. The
README's run in new processes, as a user's do. The others run in this one, since starting Python and
loading the libraries would take longer than most of them do.
"""

import os
import re
import runpy
import socket
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import pytest

from bilby_nullstream.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))]


def is_still_in_the_manual(released):
    """Whether one of today's pages has all of its blocks, in order."""
    old = BLOCK.findall(released.read_text("utf-8"))
    pages = (iter(BLOCK.findall(page.read_text("utf-8"))) for page in PAGES)
    return any(all(block in blocks for block in old) for blocks in pages)


RELEASED = sorted(ROOT.glob("tests/released/*/pages/*.txt"))
RELEASED = [page for page in RELEASED if not is_still_in_the_manual(page)]


def run_bash(block):
    """bash runs the block, and hands each of our commands to this process."""
    ours, its = socket.socketpair()
    line = its.fileno()
    program = (
        f"""bilby_nullstream() {{ {{ printf '%s\\t' "$PWD" "$@"; echo; }} >&{line}; """
        f"read -r status <&{line}; return $status; }}\n"
    )
    with its:
        shell = subprocess.Popen(["bash", "-ec", program + block], pass_fds=[line])
    with shell, ours, ours.makefile(encoding="utf-8") as requests:
        for request in requests:
            folder, *words, _ = request.split("\t")
            with chdir(folder):
                ours.sendall(b"%d\n" % main(words))
    assert shell.returncode == 0


def test_a_command_that_fails_in_a_block_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_bash('TO=\'my data\'\nbilby_nullstream simulate --toas 9 --outdir "$TO"\ntest -d "$TO"')
    with pytest.raises(AssertionError):
        run_bash("bilby_nullstream inspect nowhere\ntrue")


@pytest.mark.parametrize("page", PAGES + RELEASED, ids=lambda page: page.name)
def test_the_code_runs(page, data_folder, tmp_path, monkeypatch):
    for name in ("epta_dr2", "ng15", "mdc2", "arrays_dr1", "galaxies"):
        (tmp_path / name).symlink_to(data_folder / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    is_apart = page.name == "README.md"
    shell = "run_bash({!r})\n"
    if is_apart:
        shell = "__import__('subprocess').run(['bash', '-ec', {!r}], check=True)\n"
    blocks = BLOCK.findall(page.read_text("utf-8"))
    script = tmp_path / "page.py"
    script.write_text("".join(c if k == "python" else shell.format(c) for k, c in blocks), "utf-8")
    if is_apart:
        subprocess.run([sys.executable, script], check=True)
    else:
        runpy.run_path(str(script), {"run_bash": run_bash}, "__main__")
