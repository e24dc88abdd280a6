"""Tables and figures' captions as LaTeX, which needs no package but graphicx."""

import re
from collections.abc import Iterable, Mapping

from pylatexenc.latexencode import (
    RULE_DICT,
    RULE_REGEX,
    UnicodeToLatexConversionRule,
    UnicodeToLatexEncoder,
)

from bilby_nullstream._text import sentence
from bilby_nullstream.report.layout import MOST_ROWS, PrintedTable, Row

_ROWS_ON_A_PAGE = 40
_WIDEST_FIGURE = 8.5  # inches
_MATHS = {
    **{"☉": r"_\odot", "²": "^2", "³": "^3", "°": r"^\circ", "µ": r"\mu", "−": "-", "×": r"\times"},
    **{"[": "[", "*": r"\ast", "|": "|"},  # after \\, the first two would be read as its options
}
_SYMBOLS = UnicodeToLatexConversionRule(
    RULE_DICT, {ord(letter): rf"\ensuremath{{{maths}}}" for letter, maths in _MATHS.items()}
)
_NUMBERS = UnicodeToLatexConversionRule(
    RULE_REGEX,
    [
        (
            re.compile(r"(?<![\w.])(\d+(?:\.\d+)?)e(?:\+|(-))0*(\d+)\b"),
            r"\\ensuremath{\1\\times10^{\2\3}}",
        ),
        (re.compile(r"(?<![\w)])-(?=\d)"), r"\\ensuremath{-}"),
    ],
)
# LaTeX stops at a letter that it has no way to set, so its code point stands for it.
_STYLE = {
    "unknown_char_policy": lambda letter: f"U+{ord(letter):04X}",
    "unknown_char_warning": False,
}
_AS_IT_IS = UnicodeToLatexEncoder(conversion_rules=[_SYMBOLS, "defaults"], **_STYLE)
_WITH_NUMBERS = UnicodeToLatexEncoder(conversion_rules=[_NUMBERS, _SYMBOLS, "defaults"], **_STYLE)


def latex_table(printed: PrintedTable) -> str:
    """A float, or several if it is long, which shrinks if it is wider than the page."""
    shown = printed._replace(table=printed.table[:MOST_ROWS]).cells()
    alignment = "".join("l" if style == "s" else "r" for style, _ in shown)
    headings = " & ".join(_text(cells[0]) for _, cells in shown)
    columns = [
        [_AS_IT_IS.unicode_to_latex(cell) if style == "s" else _text(cell) for cell in cells[1:]]
        for style, cells in shown
    ]
    rows = [" & ".join(row) + r" \\" for row in zip(*columns, strict=True)]
    cut = f"These are the first {MOST_ROWS} of {len(printed.table):,} rows"
    said = [printed.title, *([cut] if len(printed.table) > MOST_ROWS else [])]
    said += [f"{heading}: {meaning}" for heading, meaning in printed.meanings()]
    caption = _text(" ".join([*map(sentence, said[:1]), *(f"{one}." for one in said[1:])]))
    floats = []
    for first in range(0, max(len(rows), 1), _ROWS_ON_A_PAGE):
        lines = [
            rf"\caption{{Table~\ref{{tab:{printed.name}}}, continued.}}"
            if first
            else rf"\caption{{{caption}}}\label{{tab:{printed.name}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{alignment}}}",
            *(r"\hline", headings + r" \\", r"\hline"),
            *rows[first : first + _ROWS_ON_A_PAGE],
            *(r"\hline", r"\end{tabular}}"),
        ]
        floats.append(_float("table*", [r"\small", *lines]))
    return "\n".join(floats)


def latex_rows(rows: Iterable[Row], title: str) -> str:
    """A result's printed findings, as a table of two columns."""
    lines = [
        rf"\caption{{{_text(title)}}}\label{{tab:findings}}",
        r"\begin{tabular}{lp{0.75\linewidth}}",
        r"\hline",
        *(rf"{_text(label.strip())} & {_text(text)} \\" for label, text in rows),
        *(r"\hline", r"\end{tabular}"),
    ]
    return _float("table*", [r"\small", *lines])


def latex_figures(captions: Mapping[str, str], inches: Mapping[str, float]) -> str:
    """A float for each figure's PDF file, by its name. A narrow one is not stretched."""
    shares = {name: min(1.0, width / _WIDEST_FIGURE) for name, width in inches.items()}
    size = r"\linewidth,height=0.75\textheight,keepaspectratio"
    return "\n".join(
        _float(
            "figure*",
            [
                rf"\includegraphics[width={shares[name]:.2f}{size}]{{{name}}}",
                rf"\caption{{{_text(caption)}}}\label{{fig:{name}}}",
            ],
        )
        for name, caption in captions.items()
    )


def _float(kind: str, lines: Iterable[str]) -> str:
    return "\n".join([rf"\begin{{{kind}}}", r"\centering", *lines, rf"\end{{{kind}}}", ""])


def _text(text: str) -> str:
    """On one line, with its powers of ten and its minus signs set as mathematics."""
    return str(_WITH_NUMBERS.unicode_to_latex(" ".join(text.split())))
