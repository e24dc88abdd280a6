"""bilby's ``.prior`` files, however they were saved. bilby evaluates them, so they are code."""

import math
import re
from collections.abc import Collection

from bilby.core.prior import Constraint, JointPrior, Prior, PriorDict

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream.data.limits import MAX_FREQUENCY
from bilby_nullstream.io.text_file import read_text

_MAX_BYTES = 10_000_000
_TURN = 2 * math.pi
# Values outside these are in another unit, or are logarithms.
_SENSIBLE = {
    "ra": (-_TURN, 2 * _TURN, "in radians"),
    "dec": (-_TURN / 4, _TURN / 4, "in radians"),
    "psi": (-_TURN, _TURN, "in radians"),
    "phase": (-_TURN, 2 * _TURN, "in radians"),
    "cos_iota": (-1.0, 1.0, "a cosine"),
    "frequency": (0.0, MAX_FREQUENCY, "in Hz, and not a logarithm"),
    "amplitude": (0.0, 1e-3, "a strain, and not its logarithm"),
    "chirp_mass": (0.0, 1e13, "in solar masses, and not a logarithm"),
    "luminosity_distance": (0.0, 1e6, "in Mpc, and not a logarithm"),
}
_LEAST_CHIRP_MASS = 100.0  # so a prior that ends below this is on the logarithm
_BEFORE_COMMENT = re.compile(r"""(?:[^#'"]|'[^']*'|"[^"]*"|['"])*""")
_PLAIN = str.maketrans({"−": "-", "‘": "'", "’": "'", "“": "'", "”": "'", '"': "'", "\xa0": " "})


def read_priors(path: PathLike, names: Collection[str] | None = None) -> dict[str, Prior]:
    """The file's priors, each of which must be on one of ``names`` if those are given."""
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
        if name in priors and names is not None and name not in names:
            raise InputError(f"{where}: {name} is not one of {', '.join(names)}")
        if name in priors and name in _SENSIBLE:
            _check_units(name, priors[name], where)
    if not priors:
        raise InputError(f"{path}: holds no priors")
    return dict(priors)


def _check_units(name: str, prior: Prior, where: str) -> None:
    """Check a prior's bounds or, where it has none, its quartiles."""
    if isinstance(prior, Constraint):
        return
    low, high = prior.minimum, prior.maximum
    if not isinstance(prior, JointPrior):
        low = low if math.isfinite(low) else prior.rescale(0.25)
        high = high if math.isfinite(high) else prior.rescale(0.75)
    least, most, meaning = _SENSIBLE[name]
    # The margin lets a rounded π/2 pass.
    is_outside = any(
        math.isfinite(x) and not 1.001 * least <= x <= 1.001 * most for x in (low, high)
    )
    if is_outside or (name == "chirp_mass" and high < _LEAST_CHIRP_MASS):
        values = f"{low:g}" if low == high else f"{low:g} to {high:g}"
        raise InputError(f"{where}: {name} is {meaning}, so it cannot be {values}")


def _is_usable(prior: object) -> bool:
    return isinstance(prior, Prior) and math.isfinite(getattr(prior, "peak", 0))
