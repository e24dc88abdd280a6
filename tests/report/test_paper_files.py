"""A result's figures and tables as files for a paper."""

import re
import warnings
from pathlib import Path

import pytest

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.plot.panels import tick_text

ANALYSED = Path(__file__).parents[1] / "released/2/analysed"
HOSTILE = r"50% of $x_1$ & \input{secret} #~^"


def test_the_command_writes_vectors_whose_titles_are_in_their_captions(tmp_path):
    words = ["--only", "spectrum", "background", "limits", "--formats", "pdf,svg,tex"]
    assert main(["export", str(ANALYSED), *words, "--outdir", str(tmp_path)]) == 0
    pdf = (tmp_path / "spectrum.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    drawn = (tmp_path / "spectrum.svg").read_text("utf-8").partition("</metadata>")[2]
    floats = (tmp_path / "figures.tex").read_text("utf-8")
    assert "Frequency (nHz)" in drawn
    assert "for the whole search" in floats and "for the whole search" not in drawn
    shares = {name: float(x) for x, name in re.findall(r"width=([\d.]+).*\{(\w+)\}", floats)}
    assert shares["background"] < shares["spectrum"] < shares["limits"] == 1
    assert r"\ensuremath{2.6" in (table := (tmp_path / "limits.tex").read_text("utf-8"))
    assert r"\times10^{-14}" in table and "NaN" not in table and "e-14" not in table


def test_a_users_text_stays_text_and_a_warning_is_whole(tmp_path):
    array = bn.inject(bn.simulate_array(5, toas=40), bn.Source(1, 0.5, 2e-8), snr=12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bn.ResultWarning)
        doubted = bn.PulsarArray(array.pulsars, warnings=("long " * 99 + "end",))
        skymap = bn.localise(doubted, 2e-8, nside=4, model="paper")
        ranked = bn.hosts(skymap, bn.Catalogue([1.0, 2.0], [0.5, 0.0], [HOSTILE, "1e5 -3"]))
    table = ranked.latex("hosts", ["name", "probability"])
    assert r"\input" not in table and not re.search(r"(?<!\\)[%$#]", table.replace("{%\n", ""))
    rows = [line for line in table.splitlines() if line.endswith(r"\\")]
    assert [len(re.split(r"(?<!\\)&", row)) for row in rows] == [2, 2, 2]
    assert any(row.startswith("1e5 -3 &") for row in rows)
    skymap.export(tmp_path, only="skymap")
    assert "long " * 99 + "end" in (tmp_path / "figures.tex").read_text("utf-8")


def test_what_cannot_be_exported_is_named(tmp_path):
    result = bn.load(ANALYSED)
    with pytest.raises(bn.InputError, match="not 'png'"):
        result.export(tmp_path, "pdf,png")
    with pytest.raises(bn.InputError, match=r"no column 'h'; it has .*h_limit"):
        result.latex("limits", ["h"])
    assert not list(tmp_path.iterdir())


def test_ticks_have_powers_of_ten():
    assert list(map(tick_text, [0.5, 200, 1e9, 2e-14])) == [
        "0.5",
        "200",
        r"$\mathdefault{10^{9}}$",
        r"$\mathdefault{2{\times}10^{-14}}$",
    ]
