"""Each page's `python` and `bash` blocks run, in order, in a folder with the public data.

So do those of each release, which ``released/`` keeps, less any block that a later manual still
has. A released block that analyses a whole public data set, or many simulated ones, takes minutes
under the full model. So it runs only with BILBY_NULLSTREAM_LONG_TESTS set, as ``.ci/full`` does.
The README's run in new processes, as a user's do. The others run in this one, since starting Python
and loading the libraries would take longer than most of them do.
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


SLOW = re.compile(
    r"(localise|scan|validate|sample) (epta_dr2|mdc2/|\$DATA)|hosts (out|source)|calibrate|forecast"
    r'|= bn\.read_array\("epta_dr2"(.*\n)+.*bn\.localise'
)


def blocks_to_run():
    """For each page, by its name: today's first, and then each release's from the latest back."""
    found = {page.name: BLOCK.findall(page.read_text("utf-8")) for page in PAGES}
    seen = {block for blocks in found.values() for block in blocks}
    for page in sorted(ROOT.glob("tests/released/*/pages/*.txt"), reverse=True):
        blocks = BLOCK.findall(page.read_text("utf-8"))
        # A block that only writes a file is cheap, and the next may need it.
        new = [block for block in blocks if block not in seen or "cat >" in block[1]]
        if not os.environ.get("BILBY_NULLSTREAM_LONG_TESTS"):
            new = [block for block in new if not SLOW.search(block[1])]
        if set(new) - seen:
            found[f"{page.parents[1].name}/{page.stem}"] = new
        seen.update(blocks)
    return found


BLOCKS = blocks_to_run()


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


LONG = ["1/hosts", "2/hosts", "2/scan", "2/validate", "2/any_waveform", "2/full_model"]


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.long] * (page in LONG)) for page in BLOCKS]
)
def test_the_code_runs(page, data_folder, tmp_path, monkeypatch):
    for name in ("epta_dr2", "ng15", "mdc2", "arrays_dr1", "galaxies"):
        (tmp_path / name).symlink_to(data_folder / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    is_apart = page == "README.md"
    shell = "run_bash({!r})\n"
    if is_apart:
        shell = "__import__('subprocess').run(['bash', '-ec', {!r}], check=True)\n"
    blocks = BLOCKS[page]
    script = tmp_path / "page.py"
    script.write_text("".join(c if k == "python" else shell.format(c) for k, c in blocks), "utf-8")
    if is_apart:
        subprocess.run([sys.executable, script], check=True)
    else:
        runpy.run_path(str(script), {"run_bash": run_bash}, "__main__")
