"""What was injected into simulated data, beside what was found."""

import math
from collections.abc import Mapping
from typing import Any

from bilby_nullstream._text import position_text
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.source import OF_ELLIPSE, PARAMETERS, Injected
from bilby_nullstream.physics.binary import binary_at, binary_distance
from bilby_nullstream.physics.eccentric_orbit import orbit_at
from bilby_nullstream.report.layout import Row, labelled
from bilby_nullstream.sky.skymap import SkyMap

_MOST_PRINTED = 5


def true_values(injected: Injected, reference_time: float) -> dict[str, Any]:
    """Its parameters at an array's reference time, named and in units as draws have them."""
    source, later = injected.source, reference_time - injected.reference_time
    values = {name: getattr(source, name) for name in PARAMETERS}
    if source.eccentricity:
        values = orbit_at(later, values | {name: getattr(source, name) for name in OF_ELLIPSE})
        values["mean_anomaly"] %= math.tau
    else:
        values = binary_at(later, values)
    if values["chirp_mass"] and values["amplitude"]:
        sizes = (values[name] for name in ("chirp_mass", "amplitude", "frequency"))
        values["luminosity_distance"] = binary_distance(*sizes)
    values.update(ra=values["ra"] % math.tau, phase=values["phase"] % math.tau, snr=injected.snr)
    return {name: float(value) for name, value in values.items() if value is not None}


def injected_text(values: Mapping[str, float]) -> str:
    """A source's :func:`true_values` in one line."""
    if not values["amplitude"]:
        return "nothing: the source has no amplitude"
    said = [
        position_text(math.degrees(values["ra"]), math.degrees(values["dec"])),
        f"{values['frequency'] * 1e9:.5g} nHz",
        f"h = {values['amplitude'] / 2:.3g}",
    ]
    optional = {
        "snr": "SNR {:.4g}",
        "chirp_mass": "chirp mass {:.3g}",
        "eccentricity": "e = {:.3g}",
        "luminosity_distance": "{:.4g} Mpc",
    }
    return ", ".join([*said, *(optional[x].format(values[x]) for x in optional if x in values)])


def injected_rows(settings: Mapping[str, Any]) -> list[Row]:
    """The sources in a result's data, from its ``settings``."""
    each = list(map(injected_text, settings.get("injected", ())))
    more = [f"and {len(each) - _MOST_PRINTED:,} more"] * (len(each) > _MOST_PRINTED)
    return labelled("Injected", [*each[:_MOST_PRINTED], *more])


def truth_beside(array: PulsarArray, frequency: float, skymap: SkyMap | None) -> dict[str, Any]:
    """For a summary: the injected source that a result is nearest to, and its place in the map."""
    each = []
    for number, injected in enumerate(array.injected):
        if injected.source.amplitude:
            each.append(one := {**true_values(injected, array.reference_time), "number": number})
            if skymap is not None:
                found = skymap.crossmatch(one["ra"], one["dec"])
                one["searched_area"] = float(found.searched_area)
                one["searched_probability"] = float(found.searched_probability)

    def remoteness(one: Mapping[str, float]) -> tuple[int, float]:
        bins = 0 if math.isnan(frequency) else abs(one["frequency"] - frequency) * array.span
        return int(bins), one.get("searched_area", bins)

    return {"truth": min(each, key=remoteness)} if each else {}
