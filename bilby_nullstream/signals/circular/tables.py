"""The kernel's tables, from the Gram matrices of a bin's noise groups."""

from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import ndimage

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.model.window import Window
from bilby_nullstream.noise import chebyshev
from bilby_nullstream.signals.circular.kernel import (
    MARGIN,
    MATCH,
    NODES_PER_CEILING,
    NODES_PER_CYCLE,
    POWER,
    SHARPNESS,
    Tables,
)
from bilby_nullstream.signals.circular.waveform import Extent

# Six-point interpolation errs by 0.005 of the sixth difference, and this has room to spare.
_ERROR_PER_DIFFERENCE = 0.008
_MOST_GAIN = 1e16  # in ln L, which no real data reach
_ENTRIES_PER_CHUNK, _WAVES_PER_BLOCK = 2**21, 300


def tabulate(
    window: Window,
    extent: Extent,
    positions: Array,
    epochs: Array,
    sets: Array,
    grams: Array,
    data: Array,
    log_weights: Array,
    white_weights: Array,
    pulsar_term: bool,
) -> Tables:
    """Each set has the Chebyshev terms' products with each other, and with the ``data``.

    ``white_weights`` has each set's diagonal under white noise, which is what rounding scales with.
    They lack what :func:`with_earth_term` adds, which is all that depends on the bin.
    """
    count = int(extent.highest * NODES_PER_CYCLE) + 2 * MARGIN + 2 if pulsar_term else 0
    count = (count // NODES_PER_CEILING + 1) * NODES_PER_CEILING
    cycles = (np.arange(count) - MARGIN) / NODES_PER_CYCLE
    waves = np.zeros((count, extent.terms))
    for start in range(0, count, NODES_PER_CEILING):
        block = _wave_block(start)[:, : extent.terms]
        waves[start : start + len(block), : block.shape[1]] = block
    lengths = np.minimum((chebyshev.terms_for(cycles) + 3) // 4 * 4, extent.terms)
    step = 1 + _ENTRIES_PER_CHUNK // waves.size
    parts = thread_map(
        lambda c: _powers(cycles, waves, grams[c], data[c], white_weights[c]),
        [slice(start, start + step) for start in range(0, len(grams), step)],
    )
    powers, ceilings, gains = map(np.concatenate, zip(*parts, strict=True))
    gains = np.maximum.reduceat(log_weights + gains, sets[..., 0].ravel()).reshape(sets.shape[:2])
    fastest = chebyshev.wave_series(np.array([extent.highest]), extent.terms)[0]
    lacking = np.empty(0)
    return Tables(
        span=window.span,
        offset=window.offset,
        carrier=extent.carrier,
        envelope_nodes=lacking,
        to_envelope=lacking,
        highest=extent.highest,
        positions=np.ascontiguousarray(positions),
        epochs=np.ascontiguousarray(epochs),
        waves=waves,
        lengths=np.maximum.accumulate(lengths),
        sets=sets,
        log_weights=log_weights,
        white_bounds=white_weights.max(axis=1),
        white_sinusoids=white_weights @ fastest**2,
        gains=gains.max(axis=0).clip(0),
        most_groups=int(np.diff(sets).max()),
        data=data,
        grams=grams,
        earth_data=lacking,
        earth_grams=lacking,
        crosses=lacking,
        powers=powers,
        ceilings=ceilings,
    )


def with_earth_term(tables: Tables, extent: Extent) -> Tables:
    nodes, to_terms = chebyshev.transform(extent.terms + extent.envelope)
    carrier = np.exp(-1j * np.pi * extent.carrier * nodes)
    carried = np.ascontiguousarray(carrier[:, None] * chebvander(nodes, extent.envelope - 1))
    basis = carried.view(float).T @ to_terms[:, : extent.terms]
    crosses = basis @ tables.grams
    envelope_nodes, to_envelope = chebyshev.transform(extent.envelope)
    return tables._replace(
        carrier=extent.carrier,
        envelope_nodes=envelope_nodes,
        to_envelope=np.ascontiguousarray(to_envelope.T),
        earth_data=tables.data @ basis.T,
        earth_grams=crosses @ basis.T,
        crosses=crosses,
    )


def likeliest_sets(tables: Tables) -> Array:
    """Representatives × pulsars."""
    ranges = tables.sets.reshape(-1, 2)
    found = [first + tables.log_weights[first:end].argmax() for first, end in ranges]
    return np.reshape(found, tables.sets.shape[:2])


@lru_cache(2048)
def _wave_block(start: int) -> Array:
    """The series of some nodes' sinusoids, which every bin of a search needs."""
    cycles = (np.arange(start, start + NODES_PER_CEILING) - MARGIN) / NODES_PER_CYCLE
    return chebyshev.wave_series(cycles, int(chebyshev.terms_for(cycles[-1])) + 8)


def _forms(grams: Array, waves: Array, *parities: tuple[int, int]) -> list[Array]:
    """Sets × waves: products of the cosines (parity 0) and the sines (1)."""
    blocks = []
    for block in np.array_split(waves, 1 + len(waves) // _WAVES_PER_BLOCK):
        length = np.flatnonzero(block.any(axis=0))[-1] + 2  # slow waves need few terms
        halves = [np.ascontiguousarray(block[:, parity:length:2].T) for parity in (0, 1)]
        parts = [
            (np.ascontiguousarray(grams[:, a:length:2, b:length:2]), a, b) for a, b in parities
        ]
        blocks.append(
            [np.einsum("skn,kn->sn", gram @ halves[b], halves[a]) for gram, a, b in parts]
        )
    return list(np.concatenate(blocks, axis=-1))


def _powers(
    cycles: Array, waves: Array, grams: Array, data: Array, white_weights: Array
) -> tuple[Array, Array, Array]:
    """The ``powers`` and ``ceilings`` of some sets, and the most ln L that a sinusoid gains."""
    cc, sc, ss = y = np.array(_forms(grams, waves, (0, 0), (1, 0), (1, 1)))
    differences = np.pad(np.abs(np.diff(y, 6)).max(axis=0), [(0, 0), (3, 3)], "edge")
    errors = _ERROR_PER_DIFFERENCE * ndimage.maximum_filter1d(differences, 9)
    errors += 1e-15 * white_weights @ waves.T**2

    cos, sin = (data[:, parity::2] @ waves[:, parity::2].T for parity in (0, 1))
    ridge = 100 * errors + 1e-300
    gains = (ss + ridge) * cos**2 - 2 * sc * cos * sin + (cc + ridge) * sin**2
    least = np.abs(gains) / _MOST_GAIN + 1e-300  # rounding can leave no determinant at all
    gains /= 2 * np.maximum((cc + ridge) * (ss + ridge) - sc**2, least)

    # A pulsar term's size goes as cycles^(−1/3), and its sharpness is its power's in ∂/∂ ln f.
    positive = np.maximum(cycles, 1 / NODES_PER_CYCLE)
    slopes = positive[:, None] * np.gradient(waves, cycles, axis=0) - waves / 3
    sharpness = np.mean(_forms(grams, slopes[3::4], (0, 0), (1, 1)), axis=0).repeat(4, axis=1)
    ceilings = np.empty((*cc.shape, 3))
    ceilings[..., SHARPNESS], ceilings[..., MATCH] = sharpness, cos**2 + sin**2
    ceilings[..., POWER] = (cc + ss) / 2 + np.hypot((cc - ss) / 2, sc)
    ceilings /= positive[:, None] ** (2 / 3)
    ceilings = ceilings.reshape(len(grams), -1, NODES_PER_CEILING, 3).max(axis=2).clip(0)
    ceilings[..., MATCH] **= 0.5
    powers = np.stack([cc, sc, ss, errors], axis=-1)
    return powers, np.maximum.accumulate(ceilings, axis=1), gains.max(axis=1).clip(0)
