"""From the sampler's phases of the pulsar terms to those of a :class:`Source`."""

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.source import PARAMETERS
from bilby_nullstream.model.bin_likelihood import Columns
from bilby_nullstream.model.window import Window
from bilby_nullstream.physics.antenna import antenna_patterns, pulsar_delays
from bilby_nullstream.physics.binary import binary_at, evolution, strain_amplitudes


def pulsar_phases(columns: Columns, positions: Array, window: Window) -> Array:
    """Draws × pulsars, at the reference time.

    The sampler's term is a cosine that lags by its ``pulsar_phase`` in the middle of the data. A
    source's is minus the Earth term's response, which itself lags the wave's phase.
    """
    source = {name: columns[name][:, None] for name in PARAMETERS}
    place = columns["ra"], columns["dec"], positions
    then = binary_at(-pulsar_delays(*place, columns["pulsar_distance"]), source)
    to_middle = evolution(window.offset, then["frequency"], source["chirp_mass"])[1]
    unit = strain_amplitudes(1.0, columns["cos_iota"], columns["psi"], 0.0).reshape(-1, 2, 2)
    sine, cosine = np.moveaxis(antenna_patterns(*place) @ unit, -1, 0)
    return (np.arctan2(sine, cosine) - np.pi - columns["pulsar_phase"] - to_middle) % (2 * np.pi)
