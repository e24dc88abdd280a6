"""Each page's `python` and `bash` blocks run, in order, in a folder with the public data.

So do those of each release, which ``released/`` keeps, unless today's page still has them.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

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


@pytest.mark.parametrize("page", PAGES + RELEASED, ids=lambda page: page.name)
def test_the_code_runs(page, data_folder, tmp_path):
    for name in ("epta_dr2", "ng15", "mdc2", "arrays_dr1", "galaxies"):
        (tmp_path / name).symlink_to(data_folder / name)
    shell = "__import__('subprocess').run(['bash', '-ec', {!r}], check=True)\n"
    blocks = BLOCK.findall(page.read_text("utf-8"))
    script = tmp_path / "page.py"
    script.write_text("".join(c if k == "python" else shell.format(c) for k, c in blocks), "utf-8")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        [sys.executable, script], cwd=tmp_path, env={**os.environ, "PATH": path}, check=True
    )
