"""bilby's ``.prior`` files, however they were saved. bilby evaluates them, so they are code."""

import math
import re
from collections.abc import Collection

from bilby.core.prior import Prior, PriorDict

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream.io.text_file import read_text

_MAX_BYTES = 10_000_000
_BEFORE_COMMENT = re.compile(r"""(?:[^#'"]|'[^']*'|"[^"]*"|['"])*""")
_PLAIN = str.maketrans({"−": "-", "‘": "'", "’": "'", "“": "'", "”": "'", '"': "'", "\xa0": " "})


def read_priors(path: PathLike, names: Collection[str]) -> dict[str, Prior]:
    """The file's priors, each of which must be on one of ``names``."""
    entries: dict[str, str] = {}
    priors = PriorDict()
    for number, line in enumerate(read_text(path, _MAX_BYTES).translate(_PLAIN).split("\n"), 1):
        if not (line := _BEFORE_COMMENT.findall(line)[0].strip()):
            continue
        where = f"{path}, line {number}"
        name, _, text = (part.strip() for part in line.partition("="))
        if not (name.isidentifier() and text):
            raise InputError(f"{where}: write each prior on one line, as name = Uniform(0, 1)")
        if "(" in text and not (text.endswith(")") and text.count("(") == text.count(")")):
            raise InputError(f"{where}: the brackets of {text} must close at the end of its line")
        if name in entries:
            raise InputError(f"{where}: {name} is given twice")
        entries[name] = re.sub(r"\s+\(", "(", text.replace("\\\\", "\\"), count=1)
        try:
            # All again, because a joint prior refers to an earlier line.
            priors = PriorDict(dict(entries))
        except Exception as error:
            raise InputError(f"{where}: bilby cannot read {text}: {error}") from error
        if name in priors and not _is_usable(priors[name]):
            raise InputError(f"{where}: {text} is neither a number nor a prior")
        if name in priors and name not in names:
            raise InputError(f"{where}: {name} is not one of {', '.join(names)}")
    if not priors:
        raise InputError(f"{path}: holds no priors")
    return dict(priors)


def _is_usable(prior: object) -> bool:
    return isinstance(prior, Prior) and math.isfinite(getattr(prior, "peak", 0))
