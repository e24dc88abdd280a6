"""Which pulsar's distance is most worth measuring."""

from collections.abc import Mapping, Sequence

import numpy as np
from astropy.table import Table, vstack

from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.noise.distance_prior import distance_quantiles
from bilby_nullstream.physics.constants import KILOPARSEC
from bilby_nullstream.report.layout import Row
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.signals.circular.fringes.anchors import Anchors

_MEASURED_TO = 0.1  # wavelengths
_WORTH_IT, _NAMED = 1.02, 3
_COLUMNS = {
    "array": (None, ""),
    "name": (None, ""),
    "distance": ("pc", "the median of what is known, which is about a kiloparsec if nothing is"),
    "measured_error": ("pc", "a tenth of the wavelength, unless it is already known better"),
    "parallax_error": ("uas", "the error in its parallax that this takes"),
    "gain": (None, "what measuring it so well would divide the array's typical 90% area by"),
}


def measured_anchors(array: PulsarArray, frequency: float) -> Anchors:
    """Every pulsar, as it would be if its distance were measured well enough for this frequency."""
    distances = np.array([distance_quantiles(one.distance, 0.5) for one in array])
    known = [one.distance.sigma if one.distance else np.inf for one in array]
    errors = np.minimum(known, _MEASURED_TO / frequency / KILOPARSEC)
    return Anchors(np.arange(len(array)), array.positions, distances, errors)


def distance_table(
    arrays: Mapping[str, PulsarArray], gains: Sequence[Array], frequency: float
) -> Table | None:
    """Each array's pulsars by falling gain, or None if the model has no use for distances."""
    if not len(gains[0]):
        return None
    tables = []
    for (name, array), own in zip(arrays.items(), gains, strict=True):
        *_, kpc, errors = measured_anchors(array, frequency)
        columns = {
            "array": [name] * len(array),
            "name": array.names,
            "distance": 1e3 * kpc,
            "measured_error": 1e3 * errors,
            "parallax_error": 1e3 * errors / kpc**2,
            "gain": own,
        }
        tables.append(described_table(columns, _COLUMNS)[np.argsort(-own, kind="stable")])
    return vstack(tables)


def distance_row(table: Table, array: str) -> Row:
    """What is printed of one array's rows."""
    best, *others = table[table["array"] == array][:_NAMED]
    if best["gain"] < _WORTH_IT:
        return "  Distances", "measuring any one pulsar's better would hardly change the area"
    rest = ", ".join(f"{one['name']} ({one['gain']:.2f})" for one in others)
    return "  Distances", (
        f"{best['name']}'s is most worth measuring: to {best['measured_error']:.2g} pc, or "
        f"{best['parallax_error']:.2g} µas of parallax at {best['distance']:,.0f} pc, it divides "
        f"the typical area by {best['gain']:.2f}" + (f". Next are {rest}" if rest else "")
    )
