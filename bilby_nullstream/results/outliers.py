"""What results say about outliers."""

from collections.abc import Mapping

from bilby_nullstream._errors import option
from bilby_nullstream.noise.outliers import OUTLIER_SIGMAS, Outliers

_MOST_NAMED = 8


def outlier_text(outliers: Outliers) -> str:
    """One pulsar's outliers in a few words: ``30 outlying TOAs, up to 11σ``."""
    count, worst = len(outliers.rows), abs(outliers.sigmas).max()
    if count == 1:
        return f"1 outlying TOA, at {worst:.0f}σ"
    return f"{count} outlying TOAs, up to {worst:.0f}σ"


def outlier_warnings(outliers: Mapping[str, Outliers]) -> list[str]:
    """What to say beside evidence for a signal, given what ``find_outliers`` found: 0 or 1 line."""
    if not outliers:
        return []
    names = sorted(outliers, key=lambda name: -abs(outliers[name].sigmas).max())
    named = "; ".join(f"{name} has {outlier_text(outliers[name])}" for name in names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        named += f"; so do {len(names) - _MOST_NAMED} more pulsars"
    return [
        f"TOAs over {OUTLIER_SIGMAS:g}σ from the noise model can imitate a signal ({named}); "
        f"see whether the evidence remains with {option('drop_outliers', True)}"
    ]
