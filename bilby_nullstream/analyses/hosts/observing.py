"""What an observer needs of each host: where to point, and the orbit to look for on a date."""

from typing import Any

import erfa
import numpy as np
from astropy.time import Time

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.hosts.host_fit import neighbourhoods
from bilby_nullstream.physics import galaxies
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.physics.binary import binary_chirp_mass, evolution
from bilby_nullstream.physics.constants import MEGAPARSEC, SOLAR_MASS, YEAR
from bilby_nullstream.sampling.draws import Draws

MOST_ORBITS = 1000
ORBIT_COLUMNS = {
    "period": ("yr", "the orbit's, as observed on the date"),
    "period_error": ("yr", "half the width of its 90% interval"),
    "separation": (
        "pc",
        "of the holes, for the larger of black_hole_mass and the least total mass",
    ),
    "angular_separation": ("uas", "the same on the sky, at its widest"),
    "orbital_phase": ("deg", "since a node or a conjunction, which the wave cannot tell apart"),
    "orbital_phase_error": ("deg", "90% lies within this, modulo 90°; 40 means that it is unknown"),
}
_MJDS = (15_000, 100_000)
_MICROARCSECONDS = 1e6 * 3600 * 180 / np.pi


def as_mjd(date: Any) -> float:
    """From an MJD, a date such as 2027-03-01, a datetime or astropy's Time."""
    try:
        mjd = float(date)
    except (TypeError, ValueError):
        try:
            mjd = float(
                (date if isinstance(date, Time) else Time(str(date).strip(), scale="tt")).mjd
            )
        except (TypeError, ValueError):
            mjd = np.nan
    if not _MJDS[0] <= mjd <= _MJDS[1]:
        raise InputError(
            f"{option('date')} is as 2027-03-01, or an MJD, from 1900 to 2132, not {date!r}"
        )
    return mjd


def sexagesimal(ra: Array, dec: Array) -> dict[str, Array]:
    """As 12:30:49.42 and +12:23:28.0, from radians. astropy takes a minute for a million."""
    hours, (signs, degrees) = erfa.a2tf(2, ra % (2 * np.pi))[1], erfa.a2af(1, dec)
    hours["h"] %= 24
    return {
        "ra_hms": _spelled(hours, 2),
        "dec_dms": np.char.add(signs.astype(str), _spelled(degrees, 1)),
    }


def _spelled(parts: Array, decimals: int) -> Array:
    form = np.frombuffer(b"00:00:00." + b"0" * decimals, np.uint8)
    letters = np.tile(form, (len(parts), 1))
    for name, end, digits in [("h", 1, 2), ("m", 4, 2), ("s", 7, 2), ("f", 8 + decimals, decimals)]:
        for power in range(digits):
            letters[:, end - power] += (parts[name] // 10**power % 10).astype(np.uint8)
    return letters.view(f"S{len(form)}")[:, 0].astype(str)


def orbits(
    ra: Array, dec: Array, distance: Array, mass: Array, draws: Draws, seconds: float
) -> dict[str, Array]:
    """So long after the reference time, were the binary in each of these galaxies.

    It evolves with the chirp mass that the galaxy's distance implies, or else with the draws' own.
    A galaxy in which over 5% of the draws have merged by then has no orbit.
    """
    columns = {name: np.full(len(ra), np.nan) for name in ORBIT_COLUMNS}
    for rows, near in neighbourhoods(unit_vector(ra, dec), draws):
        own, far = draws.at(near), distance[rows, None]
        chirp = np.asarray(binary_chirp_mass(own.amplitude, far, own.frequency))
        chirp = np.where(np.isnan(chirp), own.columns.get("chirp_mass", 1.0), chirp)
        left, advance = evolution(seconds, own.frequency, chirp)
        periods = 2 / own.frequency * left ** (3 / 8)
        low, period, high = np.quantile(periods, [0.05, 0.5, 0.95], axis=1)
        stretch = 1 + galaxies.redshift(distance[rows])
        least = np.median(chirp, axis=1) / galaxies.EQUAL_MASS_FRACTION / stretch
        total = np.fmax(mass[rows], least) * SOLAR_MASS
        separation = (total * (period / stretch / (2 * np.pi)) ** 2) ** (1 / 3) / MEGAPARSEC
        found = {
            "period": period / YEAR,
            "period_error": (high - low) / 2 / YEAR,
            "separation": 1e6 * separation,
            "angular_separation": _MICROARCSECONDS * separation * stretch**2 / distance[rows],
        }
        if "phase" in own:
            # Half the wave's phase is the orbit's, and a turn of ψ by 90° adds π to the wave's.
            turns = np.exp(2j * (own.phase + advance))
            mean = turns.mean(axis=1)
            spread = np.quantile(np.abs(np.angle(turns * mean.conj()[:, None])), 0.9, axis=1)
            found["orbital_phase"] = np.degrees(np.angle(mean)) / 4 % 90
            found["orbital_phase_error"] = np.degrees(spread) / 4
        for name, values in found.items():
            columns[name][rows] = np.where(low > 0, values, np.nan)
    return columns
