"""A paper's LaTeX table as plain lines, whose cells are parted by bars.

astropy's reader is not used: it keeps the markup in each cell, and takes a row of units for data.
"""

import re

_BODY = re.compile(
    r"\\begin\{(tabular[x*]?|longtable|deluxetable\*?)\}[^\n]*(?P<body>.*?)\\(end\{\1\}|enddata)",
    re.DOTALL,
)
# In order. Any other command stays in its cell, which is then no number and no known heading.
_MARKUP = {
    r"(?<!\\)%.*|\\(tablenotemark|footnotemark|label)[{\[][^}\]]*[}\]]": "",
    r"^ *\\(table(?!head)\w+|caption)\b.*": "",
    r"\\(hline|toprule|midrule|bottomrule|tableline|startdata|endhead|tablehead|colhead)\b": "",
    r"\\(math(rm|it|bf)|text(rm|it|bf)?|rm|phn|nodata|ldots|dots|left|right)\b": "",
    r"\\\\(?![ }]*$)": "\n",
    r"\\\\|[${}]": "",
    r"\\[,; ]|~": " ",
    r"\\pm\b": "±",
    r"\\mu ?": "µ",
    r"\\times": "×",
    r"\^\\circ": "°",
    r"\\odot": "sun",
    r"\\(?:star|ast)": "star",
    r"\\(?=[_%#]|log|alpha|delta|sigma|gamma)": "",
    r"(?<!\\)&": "|",
}


def plain_latex(text: str) -> str | None:
    """The first table in the text, on the lines that it had, or None if there is none."""
    if "\\begin{" not in text or not (match := _BODY.search(text)):
        return None
    body = match["body"]
    for markup, meaning in _MARKUP.items():
        body = re.sub(markup, meaning, body, flags=re.MULTILINE)
    return "\n" * text.count("\n", 0, match.start("body")) + re.sub(r"(?m)^(?=.*\|)", "|", body)
