"""What a result says of a map whose pulsar terms' phases are tied to the pulsars' distances."""

from collections.abc import Iterator, Mapping
from typing import Any

from bilby_nullstream._text import area_text, counted, listing, percent_text
from bilby_nullstream.report.layout import Row

_DOUBTED = 0.75  # the chance that a distance is wrong, or that none holds


def connection_row(found: Mapping[str, Any]) -> Row:
    """``found`` is a summary's ``details["phase_connection"]``."""
    pulsars = counted(len(found["chance_of_wrong_distance"]), "precise distance")
    return "Phases", (
        f"tied to {pulsars}, which would add {found['log_bayes_factor_gain']:z.1f} to ln B. "
        f"With them free, the 90% area is {area_text(found['area_90_with_free_phases'])}"
    )


def connection_assumed(found: Mapping[str, Any]) -> str:
    return (
        f"except in {listing(found['chance_of_wrong_distance'])}: there the map and its draws, "
        "though not ln B or the intervals, take that phase from the distance. This needs an orbit "
        "that has shrunk by radiation alone since the wave passed the pulsar"
    )


def connection_doubts(found: Mapping[str, Any]) -> Iterator[str]:
    if found["chance_of_no_connection"] > _DOUBTED:
        yield (
            "the pulsar terms' phases disagree with the distances taken together, so the map is "
            "mostly that of free phases. Several distances, or the frequency, may be wrong"
        )
    for name, chance in found["chance_of_wrong_distance"].items():
        if chance > _DOUBTED:
            yield (
                f"the phase of {name}'s pulsar term disagrees with its distance, which is wrong "
                f"with a chance of {percent_text(chance)}. The map allows for that"
            )
    if tolerance := found.get("frequency_tolerance"):
        yield (
            f"the map's fringes hold only if the given frequency is right to {tolerance * 1e9:.1g} "
            "nHz. If it is not known so well, or came from these data, it is not exact"
        )
