"""Ranking the galaxies of a catalogue as hosts of a source."""

import os
from collections.abc import Iterator
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._files import PathLike
from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream._text import percent_text
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.hosts.host_fit import black_holes, host_fit
from bilby_nullstream.analyses.hosts.observing import (
    MOST_ORBITS,
    ORBIT_COLUMNS,
    as_mjd,
    orbits,
    sexagesimal,
)
from bilby_nullstream.analyses.hosts.result import NOT_LISTED, TOO_LIGHT, Hosts
from bilby_nullstream.data.catalogue import Catalogue
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.physics.constants import DAY
from bilby_nullstream.results.result import Result, emit
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.sky.skymap import SkyMap
from bilby_nullstream.sky.source_draws import checked, draws_of

_STANDS_IN = {
    "distance": "each is tried at the others' distances",
    "mass": "each gets the median at its distance, so a giant among them is ranked too low",
}
_COLUMNS = {
    "name": (None, ""),
    "ra": ("deg", "ICRS"),
    "dec": ("deg", "ICRS"),
    "probability": (None, "of being the host, if the signal is real and its host is listed"),
    "cumulative_probability": (None, "of this galaxy and all those above it"),
    "sky_probability": (None, "the probability from the position alone"),
    "credible_level": (None, "of the map's smallest credible region that holds the galaxy"),
    "distance": ("Mpc", "luminosity distance"),
    "chirp_mass": ("solMass", "redshifted: what would give the signal's amplitude here (median)"),
    "chirp_mass_low": ("solMass", "its 5% quantile"),
    "chirp_mass_high": ("solMass", "its 95% quantile"),
    "black_hole_mass": ("solMass", "the catalogue's, or else from the stellar mass or K magnitude"),
    "heavy_enough": (None, "the chance that the black hole could make that chirp mass"),
    "ra_hms": (None, "ICRS"),
    "dec_dms": (None, "ICRS"),
    "redshift": (None, "the catalogue's"),
    "magnitude": ("mag", "apparent"),
    **ORBIT_COLUMNS,
    "row": (None, "the galaxy's index in the catalogue, from 0"),
}


@takes_quantities(completeness="")
def hosts(
    skymap: SkyMap | Result | PathLike,
    catalogue: Catalogue | PathLike,
    draws: Draws | None = None,
    *,
    use_masses: bool = True,
    completeness: float = 0.5,
    date: Any = None,
    top: int = 10,
    max_rows: int = 20_000,
) -> Hosts:
    """Rank galaxies by the probability that each is the host of a map's source.

    Every galaxy starts with the same odds. With distances, the table also says what chirp mass each
    would need, and the ranking folds in how likely its black hole is to be such a binary.

    Parameters
    ----------
    skymap : SkyMap, Result, str or path
        A map, a result that has one, a HEALPix FITS file, or the folder that a result was saved in.
    catalogue : Catalogue, str or path
        The galaxies, a file for :func:`read_catalogue`, or a name that :func:`fetch` knows.
    draws : optional
        Posterior draws, which give the source's amplitude across the sky. By default they are the
        result's own. Without any, only positions are used.
    use_masses : bool
        Whether masses and distances enter the ranking.
    completeness : float
        The probability, before the map is seen, that the host of a signal of this size is in the
        catalogue: over 0 and at most 1. The default is even odds. It sets
        ``unlisted_probability``, and does not change the ranking.
    date : str, float or astropy.time.Time, optional
        When to give each host's orbit, such as ``"2027-03-01"`` or an MJD. By default it is the
        data's reference time, where the orbit is known best.
    top : int
        How many galaxies are printed.
    max_rows : int
        How many are saved, from the top. The result's ``table`` holds all of them.

    Returns
    -------
    Hosts
        The ranking, and the probability that the host is not listed.
    """
    check_completeness(completeness)
    _check_counts(top, max_rows)
    mjd = None if date is None else as_mjd(date)
    skymap, draws = _map_and_draws(skymap, draws)
    draws = draws_of(skymap) if draws is None else draws
    catalogue = as_catalogue(catalogue)
    match = skymap.crossmatch(catalogue.ra, catalogue.dec)
    if not match.density.any():
        raise InputError("the map gives no probability to any galaxy of the catalogue")
    columns = {
        "name": catalogue.names,
        "ra": np.degrees(catalogue.ra) % 360,
        "dec": np.degrees(catalogue.dec),
        "sky_probability": match.density / match.density.sum(),
        "credible_level": match.searched_probability,
        "row": np.arange(len(catalogue)),
        **sexagesimal(catalogue.ra, catalogue.dec),
    }
    for name in ("redshift", "magnitude"):
        if np.isfinite(values := getattr(catalogue, name)).any():
            columns[name] = values
    warnings: list[str] = []
    ranked_by, fit = ["position"], np.ones(len(catalogue))
    heavy_enough, (mass, _) = np.ones(len(catalogue)), black_holes(catalogue)

    if np.isfinite(catalogue.distance).any():
        columns["distance"] = catalogue.distance
        if draws is None:
            warnings.append("the map comes with no amplitudes, so only positions are used")
        else:
            needs = host_fit(catalogue, checked(draws))
            low, median, high = needs.chirp_mass
            columns.update(chirp_mass=median, chirp_mass_low=low, chirp_mass_high=high)
            lacking = {"distance": np.isnan(catalogue.distance)}
            if np.isfinite(needs.heavy_enough).any():
                heavy_enough, lacking["mass"] = needs.heavy_enough, np.isnan(mass)
                stated = np.where(np.isnan(mass * catalogue.distance), np.nan, heavy_enough)
                columns.update(black_hole_mass=mass, heavy_enough=stated)
                ranked_by += ["black-hole mass"] if use_masses else []
            if use_masses and ("chirp_mass" in draws or len(ranked_by) > 1):
                ranked_by.append("distance")
                fit = needs.fit
                warnings += _of_the_lacking(lacking, columns["sky_probability"])
    elif np.isfinite(mass).any():
        warnings.append("the catalogue has no distances, so its masses cannot be used")

    with np.errstate(divide="ignore"):
        columns["probability"] = special.softmax(np.log(match.density) + np.log(fit))
    # The host can be listed only if some listed galaxy is heavy enough.
    with np.errstate(divide="ignore"):
        possible = -np.expm1(np.log1p(-heavy_enough).sum()) if use_masses else 1.0
    unlisted = _unlisted_probability(min(completeness, possible), match.density, fit)
    doubts = _doubts(columns, heavy_enough, unlisted)
    ranked, reference = _ranked(columns), skymap.meta.get("reference_time")
    if draws is not None and reference is not None:
        mjd = reference / DAY if mjd is None else mjd
        ranked |= _orbits(catalogue, ranked["row"], checked(draws), mjd * DAY - reference)
    elif mjd is not None:
        raise InputError(f"{option('date')} needs a map that comes with draws of a binary")
    table = described_table(ranked, _COLUMNS, copy=False)
    if "magnitude" in ranked and catalogue.band:
        table["magnitude"].description = f"apparent: {catalogue.band}"
    warnings = list(dict.fromkeys([*_map_warnings(skymap, doubts), *warnings]))
    table.meta.update(ranked_by=ranked_by, warnings=warnings, max_rows=max(top, max_rows))
    notes = list(catalogue.notes)
    if len(table) > max_rows:
        held = percent_text(table["cumulative_probability"][max_rows - 1])
        notes.append(
            f"only the first {max_rows:,} galaxies are saved, which hold {held} of the "
            f"probability; {option('max_rows')} changes that"
        )
    settings = {
        **_identity(skymap, catalogue),
        "use_masses": use_masses,
        "completeness": completeness,
        "top": top,
        "max_rows": max_rows,
        "orbit_mjd": mjd,
        "band": catalogue.band,
    }
    emit(warnings)
    return Hosts(
        table,
        skymap,
        tuple(ranked_by),
        tuple(warnings),
        unlisted,
        completeness,
        tuple(notes),
        settings,
    )


def _identity(skymap: SkyMap, catalogue: Catalogue) -> dict[str, Any]:
    """The map's data, if it names them, and the galaxies' checksum beside theirs."""
    data = skymap.meta.get("data", {})
    galaxies = fingerprint(catalogue.ra, catalogue.dec, catalogue.distance)
    return {**data, "checksums": {**data.get("checksums", {}), "catalogue": galaxies}}


def check_completeness(completeness: Any) -> None:
    """Refuse what is no probability."""
    if not (isinstance(completeness, Real) and 0 < float(completeness) <= 1):
        raise InputError(
            f"{option('completeness')} is a fraction, over 0 and at most 1, not {completeness!r}"
        )


def _check_counts(top: Any, max_rows: Any) -> None:
    for name, count in (("top", top), ("max_rows", max_rows)):
        if not (isinstance(count, Integral) and int(count) > 0):
            raise InputError(f"{option(name)} is a whole number, 1 or more, not {count!r}")


def _map_and_draws(given: Any, draws: Draws | None) -> tuple[SkyMap, Draws | None]:
    if isinstance(given, str | os.PathLike):
        from bilby_nullstream.io.outputs.source_draws import read_draws

        path = Path(given) / "skymap.fits" if Path(given).is_dir() else Path(given)
        if not path.exists() and (moved := list(Path(given).glob("earlier/*/skymap.fits"))):
            latest = max(moved, key=lambda one: one.stat().st_mtime).parent
            raise InputError(f"{given}: its last run made no map; the one before is in {latest}")
        skymap = SkyMap.read(path)
        return skymap, read_draws(
            path.parent, skymap.meta.get("command")
        ) if draws is None else draws
    found = getattr(given, "skymap", given)
    if not isinstance(found, SkyMap):
        raise InputError("hosts needs a SkyMap, a result that has one, or the folder of one")
    return found, draws


def as_catalogue(given: Any) -> Catalogue:
    """A catalogue as it is, from its file, or from a name that ``fetch`` knows."""
    if isinstance(given, str | os.PathLike):
        from bilby_nullstream.io.public.fetch import CATALOGUES, on_disk
        from bilby_nullstream.io.tables.catalogue import read_catalogue

        return read_catalogue(on_disk(given, CATALOGUES))
    if not isinstance(given, Catalogue):
        raise InputError(f"hosts needs a Catalogue or its file, not a {type(given).__name__}")
    return given


def _unlisted_probability(listed: float, density: Array, fit: Array) -> float:
    """Bayes' theorem, from the prior probability that the host is ``listed``.

    The likelihood of a direction is the map's density there. A listed host is each galaxy in
    proportion to its ``fit``, and one that is not listed is anywhere, with a mean density of 1/4π.
    """
    if listed == 1:
        return 0.0
    ratio = 4 * np.pi * np.average(density, weights=fit / fit.max())
    return min(float((1 - listed) / (1 - listed + listed * ratio)), 1 - 1e-12)  # never certain


def _doubts(columns: dict[str, Array], heavy_enough: Array, unlisted: float) -> list[str]:
    """The reasons to think that the host is not listed."""
    doubts = []
    if columns["credible_level"].min() > 0.99:
        doubts.append(f"no galaxy lies in the map's 99% region: the host {NOT_LISTED}")
    if heavy_enough @ columns["probability"] < 0.01:
        doubts.append(TOO_LIGHT)
    if unlisted > 0.9 and not doubts:
        doubts.append(f"at the stated completeness, the host {NOT_LISTED}")
    return doubts


def _map_warnings(skymap: SkyMap, doubts: list[str]) -> Iterator[str]:
    """The map's own warnings and ``doubts`` about the catalogue, the gravest first."""
    log_b = skymap.log_bayes_factor
    own = [str(warning) for warning in skymap.meta.get("warnings") or ()]
    if not skymap.meta.get("has_evidence", log_b is None or log_b >= EVIDENCE_THRESHOLD):
        ours = "the map holds no evidence for a signal, so this may be a ranking of noise"
        yield next((warning for warning in own if warning.startswith("no evidence")), ours)
    yield from doubts
    yield from own
    if "frequency" in skymap.meta and not skymap.meta.get("pulsar_term"):
        yield (
            "this is an Earth-term map, which a real binary's pulsar terms can displace; rank a "
            "map that models them before pointing a telescope"
        )


def _of_the_lacking(lacking: dict[str, Array], sky_probability: Array) -> Iterator[str]:
    for name, rows in lacking.items():
        if rows.any():
            yield (
                f"the catalogue has no {name} for {rows.sum():,} of its galaxies, which hold "
                f"{percent_text(sky_probability[rows].sum())} of the probability by position "
                f"alone: {_STANDS_IN[name]}"
            )


def _ranked(columns: dict[str, Array]) -> dict[str, Array]:
    order = np.lexsort((columns["credible_level"], -columns["probability"]))
    ranked = {name: values[order] for name, values in columns.items()}
    ranked["cumulative_probability"] = np.minimum(np.cumsum(ranked["probability"]), 1.0)
    return ranked


def _orbits(catalogue: Catalogue, rows: Array, draws: Draws, seconds: float) -> dict[str, Array]:
    """For the first of these rows of the catalogue, and NaN for the rest."""
    known = catalogue.ra, catalogue.dec, catalogue.distance, black_holes(catalogue)[0]
    ra, dec, distance, mass = (column[rows[:MOST_ORBITS]] for column in known)
    found = orbits(ra, dec, distance, mass, draws, seconds)
    rest = np.full(max(len(rows) - MOST_ORBITS, 0), np.nan)
    return {name: np.append(values, rest) for name, values in found.items()}
