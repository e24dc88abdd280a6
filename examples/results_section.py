"""A results section, from the folder that `analyse` saved. No analysis is run again.

    bilby_nullstream analyse epta-dr2 --outdir out
    python results_section.py out

It writes paper/results.tex, with its figures and tables, and paper/main.tex for pdflatex.
"""

import sys
from pathlib import Path

import bilby_nullstream as bn

FIGURES = ["spectrum", "limits", "horizon", "background"]
OF_A_CANDIDATE = ["skymap", "corner", "waveform", "dropout", "hosts"]
COLUMNS = ["frequency_low", "frequency_high", "h_limit", "h_limit_error", "distance"]
MAIN = r"""\documentclass{article}
\usepackage{graphicx}
\usepackage[margin=2cm]{geometry}
\begin{document}
\input{results}
\end{document}
"""

result, paper = bn.load(sys.argv[1] if sys.argv[1:] else "out"), Path("paper")
print(*result.answer, sep="\n")

wanted = FIGURES + OF_A_CANDIDATE * (result.verdict != "no detection")
figures = result.figures()  # matplotlib's, to restyle as you like
names = [name for name in wanted if name in figures]
result.export(paper, only=[*names, "findings"])

known = result.tables()["limits"].colnames
table = result.latex("limits", [name for name in COLUMNS if name in known])
(paper / "strain_limits.tex").write_text(table, "utf-8")
inputs = [rf"\input{{{name}}}" for name in ("findings", "strain_limits", "figures")]
(paper / "results.tex").write_text("\n".join([r"\section{Results}", *inputs, ""]), "utf-8")
(paper / "main.tex").write_text(MAIN, "utf-8")
print(f"Wrote {paper / 'results.tex'}, with two tables and the figures {', '.join(names)}")
