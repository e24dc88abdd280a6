"""An evolving binary's residuals as Chebyshev series over an array's span."""

import math
from typing import NamedTuple

import numpy as np

from bilby_nullstream._compiled import inline, kernel
from bilby_nullstream._typing import Array
from bilby_nullstream.model.window import Window
from bilby_nullstream.noise import chebyshev
from bilby_nullstream.physics.constants import KILOPARSEC, SOLAR_MASS
from bilby_nullstream.signals.circular.earth_term import point_kernel

PARAMETERS = ("ra", "dec", "frequency", "amplitude", "cos_iota", "psi", "phase", "chirp_mass")
"""The columns of a table of sources."""
RA, DEC, FREQUENCY, AMPLITUDE, COS_IOTA, PSI, PHASE, CHIRP_MASS = range(len(PARAMETERS))
PULSAR_PARAMETERS = ("pulsar_distance", "pulsar_phase")
"""Those of one pulsar's term: its distance in kpc, and its phase in the middle of the data."""
PULSAR_DISTANCE, PULSAR_PHASE = range(len(PULSAR_PARAMETERS))
_TOLERANCE, _FAINT_TOLERANCE = 1e-10, 1e-6  # the second is for a faint source's envelope
_HEADROOM = 1.04  # for a pulsar whose data are late, and whose term has drifted up by then


@inline
def merger_rate(chirp_mass: float, frequency: float) -> float:
    """1 / the time to merger."""
    return 256 / 5 * (chirp_mass * SOLAR_MASS) ** (5 / 3) * (np.pi * frequency) ** (8 / 3)


@inline
def chirp(omega: float, rate: float, time: float) -> tuple[float, float]:
    """The residuals' size and phase, as they have changed since time 0."""
    u = rate * time
    if abs(u) < 2e-3:
        size = 1 - u * (1 / 8 + u * (7 / 128 + u * (35 / 1024 + u * (805 / 32768))))
        growth = u * (3 / 16 + u * (11 / 128 + u * (209 / 4096 + u * (5643 / 163840))))
        return size, omega * time * (1 + growth)
    size = math.sqrt(math.sqrt(math.sqrt(1 - u)))
    return size, 1.6 * omega / rate * (1 - size**5)


@kernel
def amplitudes(sources: Array, k: int, omega: float) -> Array:
    """In seconds: the sine and the cosine of one source's plus polarisation, then its cross's."""
    return point_kernel.amplitudes(
        sources[k, AMPLITUDE] / omega, sources[k, COS_IOTA], sources[k, PSI], sources[k, PHASE]
    )


@kernel
def _chirps(omega: float, rate: float, times: Array) -> Array:
    values = np.empty(len(times), np.complex128)
    for k in range(len(times)):
        size, phase = chirp(omega, rate, times[k])
        values[k] = complex(size * math.cos(phase), size * math.sin(phase))
    return values


class Extent(NamedTuple):
    """What a bin's sources need, with frequencies in cycles per span.

    That is the ``terms`` of their series, those of their ``envelope`` about a ``carrier``, and the
    ``highest`` frequency of a pulsar term.
    """

    terms: int
    envelope: int
    carrier: float
    highest: float


def extent(
    window: Window, low: float, high: float, heaviest: float, is_faint: bool = False
) -> Extent:
    """For sources from ``low`` to ``high`` Hz, with chirp masses up to ``heaviest``."""
    carrier, highest = (low + high) / 2 * window.span, 0.0
    nodes, to_terms = chebyshev.transform(int(chebyshev.terms_for(2.5 * high * window.span)) + 60)
    sizes = np.zeros((2, len(nodes)))
    for frequency in {low, high}:
        for mass in np.array([0, 0.7, 1]) * min(heaviest, window.heaviest(frequency)):
            rate = merger_rate.py_func(mass, frequency)  # type: ignore[attr-defined]
            wave = _chirps(2 * np.pi * frequency, rate, window.offset + nodes * window.span / 2)
            both = np.array([wave, wave * np.exp(-1j * np.pi * carrier * nodes)])
            sizes = np.maximum(sizes, np.hypot(both.real @ to_terms, both.imag @ to_terms))
            middle, last = (1 - rate * (window.offset + np.array([0, window.span / 2]))) ** (-3 / 8)
            highest = max(highest, frequency * window.span * min(last, _HEADROOM * middle))
    counts = sizes > np.c_[[_TOLERANCE, _FAINT_TOLERANCE if is_faint else _TOLERANCE]]
    terms, envelope = (int(np.flatnonzero(row)[-1]) + 1 for row in counts)
    terms = max(terms, int(chebyshev.terms_for(highest)))
    return Extent(-(-terms // 4) * 4, -(-envelope // 2) * 2, carrier, highest)


@kernel
def signal_values(
    offset: float, times: Array, positions: Array, sources: Array, drawn: Array
) -> Array:
    """Pulsars × sources × times: the whole signal, for ``times`` from the middle of the data.

    ``drawn`` is sources × pulsars × ``PULSAR_PARAMETERS``, or empty for no pulsar terms.
    """
    values = np.empty((len(positions), len(sources), len(times)))
    for k in range(len(sources)):
        ra, dec, omega = sources[k, RA], sources[k, DEC], 2 * np.pi * sources[k, FREQUENCY]
        rate = merger_rate(sources[k, CHIRP_MASS], sources[k, FREQUENCY])
        a = amplitudes(sources, k, omega)
        earth = _chirps(omega, rate, offset + times)
        for p in range(len(positions)):
            plus, cross, nearness = point_kernel.patterns(
                positions, p, math.sin(ra), math.cos(ra), math.sin(dec), math.cos(dec)
            )
            sine, cosine = plus * a[0] + cross * a[2], plus * a[1] + cross * a[3]
            for j in range(len(times)):
                values[p, k, j] = sine * earth[j].imag + cosine * earth[j].real
            if len(drawn):
                delay = drawn[k, p, PULSAR_DISTANCE] * KILOPARSEC * max(1 - nearness, 0.0)
                left = 1 + rate * (delay - offset)
                scale, then = math.hypot(sine, cosine) * left ** (1 / 8), omega * left ** (-3 / 8)
                for j in range(len(times)):
                    size, phase = chirp(then, rate / left, times[j])
                    values[p, k, j] += scale * size * math.cos(phase - drawn[k, p, PULSAR_PHASE])
    return values
