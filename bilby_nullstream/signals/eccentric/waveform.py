"""An eccentric binary's draws as Chebyshev series over an array's span."""

from typing import Any

from bilby_nullstream._typing import Array
from bilby_nullstream.data.source import OF_ELLIPSE, PARAMETERS
from bilby_nullstream.model.bin_likelihood import Columns
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.window import Window
from bilby_nullstream.noise import chebyshev
from bilby_nullstream.physics.antenna import antenna_patterns, pulsar_delays
from bilby_nullstream.physics.eccentric_binary import term
from bilby_nullstream.physics.eccentric_orbit import shrunk_at


def sources_of(columns: Columns) -> dict[str, Array]:
    """As the waveform takes them, with a last axis for the times."""
    return {name: columns[name][:, None] for name in (*PARAMETERS, *OF_ELLIPSE)}


def pulsar_orbits(columns: Columns, positions: Array, window: Window) -> dict[str, Any]:
    """Draws × pulsars: the source that each pulsar's term shows in the middle of the data."""
    delays = pulsar_delays(columns["ra"], columns["dec"], positions, columns["pulsar_distance"])
    then = shrunk_at(window.offset - delays, sources_of(columns))
    return {**then, "phase": columns["pulsar_phase"], "mean_anomaly": columns["pulsar_anomaly"]}


def eccentric_series(marginalised: MarginalisedLikelihood, columns: Columns, terms: int) -> Array:
    """Pulsars × draws × terms, given each pulsar's distance and its term's two angles."""
    (nodes, to_terms), window = chebyshev.transform(terms), marginalised.window
    positions, times = marginalised.positions[marginalised.noise.pulsars], nodes * window.span / 2
    patterns = antenna_patterns(columns["ra"], columns["dec"], positions).swapaxes(0, 1)[:, :, None]
    values = term(window.offset + times, sources_of(columns), patterns)
    then = pulsar_orbits(columns, positions, window)
    for p, pattern in enumerate(patterns):  # one at a time stays in the cache
        own = {name: one[:, p % one.shape[1], None] for name, one in then.items()}
        values[p] -= term(times, own, pattern)
    return values @ to_terms
