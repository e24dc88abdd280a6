"""The eccentric waveform's match to an integration of the motion over 15 years, in white noise.

Prints the table of docs/eccentric.md. Each entry is the worst of three inclinations.
"""

import sys
from pathlib import Path

import numpy as np

from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.physics.eccentric_binary import eccentric_residuals
from bilby_nullstream.physics.eccentric_orbit import periastron_advance

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from integrated_orbit import integrated, match

TIMES = np.linspace(-7.5, 7.5, 1500) * YEAR
ECCENTRICITIES = (0.1, 0.3, 0.5, 0.7, 0.8)
BINARIES = [(1e8, 1, 6e-8), (1e9, 1, 1e-8), (1e9, 0.1, 1e-8), (1e9, 1, 3e-8), (5e9, 1, 1e-8)]


def worst(binary, eccentricity):
    matches = []
    for cos_iota in (0.0, 0.5, 1.0):
        source, *expected = integrated(*binary, eccentricity, cos_iota, TIMES)
        matches.append(match([eccentric_residuals(TIMES, source, x) for x in np.eye(2)], expected))
    return f"{min(matches):.4f} ({source['eccentricity']:.2f}, {periastron_advance(source):.3f})"


print("chirp mass, mass ratio, Hz: match (the measured eccentricity, the periastron's advance)")
for binary in BINARIES:
    print("{:g}, {:g}, {:g}:".format(*binary), *(worst(binary, e) for e in ECCENTRICITIES))
