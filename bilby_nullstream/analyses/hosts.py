"""Ranking the galaxies of a catalogue as hosts of a source."""

import warnings as python_warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy import spatial, special

from bilby_nullstream._errors import InputError, ResultWarning
from bilby_nullstream._typing import Array
from bilby_nullstream.data.catalogue import Catalogue
from bilby_nullstream.inference.source_draws import SourceDraws, draws_of
from bilby_nullstream.physics import galaxies
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.physics.binary import binary_chirp_mass, binary_distance
from bilby_nullstream.results.caveats import EVIDENCE_THRESHOLD
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.sky.skymap import SkyMap

_ANCHORS = 512
_NEIGHBOURS = 256
_GALAXIES_PER_CHUNK = 4096
_DISTANCE_SCATTER = 0.1  # dex: the error of a galaxy's distance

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
    "black_hole_mass": ("solMass", "the catalogue's, or else from the K magnitude"),
    "heavy_enough": (None, "the chance that the black hole could make that chirp mass"),
    "row": (None, "the galaxy's index in the catalogue, from 0"),
}


@dataclass(frozen=True, eq=False)
class Hosts:
    """A catalogue in order of probability. Each column of ``table`` has a unit and a description.

    ``ranked_by`` names what went into the probabilities: the ``position``, and perhaps the
    ``black-hole mass`` and the ``distance``.
    """

    table: Table
    skymap: SkyMap
    ranked_by: tuple[str, ...]
    warnings: tuple[str, ...]

    def count(self, probability: float = 0.9) -> int:
        """How many galaxies, from the top, hold this probability."""
        needed = int(np.searchsorted(self.table["cumulative_probability"], probability)) + 1
        return min(needed, len(self.table))

    def __repr__(self) -> str:
        return f"<Hosts: {self.count():,} of {len(self.table):,} galaxies hold 90%>"


class _Needs(NamedTuple):
    """For each galaxy: three quantiles of the chirp mass, and how well the galaxy suits it."""

    chirp_mass: Array
    heavy_enough: Array
    fit: Array


def hosts(
    skymap: SkyMap,
    catalogue: Catalogue,
    draws: SourceDraws | None = None,
    *,
    use_masses: bool = True,
) -> Hosts:
    """Rank galaxies by the probability that each is the host, given that one of them is.

    Every galaxy starts with the same odds. ``draws`` give the source's amplitude across the sky;
    the maps of `localise` and `scan` bring their own. With them and with distances, the table says
    what chirp mass each galaxy would need. Unless ``use_masses`` is false, the ranking then folds
    in how likely each galaxy's black hole is to be such a binary.
    """
    if not isinstance(skymap, SkyMap) or not isinstance(catalogue, Catalogue):
        raise InputError("hosts takes a SkyMap and a Catalogue; see SkyMap.read and read_catalogue")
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
    }
    warnings = list(_map_warnings(skymap, match.searched_probability.min()))
    ranked_by, fit = ["position"], np.ones(len(catalogue))

    if np.isfinite(catalogue.distance).any():
        columns["distance"] = catalogue.distance
        draws = draws_of(skymap) if draws is None else draws
        if draws is None:
            warnings.append("the map comes with no amplitudes, so only positions are used")
        else:
            mass, scatter = _black_holes(catalogue)
            needs = _needs(catalogue, mass, scatter, draws)
            low, median, high = needs.chirp_mass
            columns.update(chirp_mass=median, chirp_mass_low=low, chirp_mass_high=high)
            if np.isfinite(needs.heavy_enough).any():
                columns.update(black_hole_mass=mass, heavy_enough=needs.heavy_enough)
                ranked_by += ["black-hole mass"] if use_masses else []
            if use_masses and (draws.chirp_mass is not None or len(ranked_by) > 1):
                ranked_by.append("distance")
                fit = _filled(needs.fit, warnings)
    elif np.isfinite(_black_holes(catalogue)[0]).any():
        warnings.append("the catalogue has no distances, so its masses cannot be used")

    with np.errstate(divide="ignore"):
        columns["probability"] = special.softmax(np.log(match.density) + np.log(fit))
    table = _ranked_table(columns)
    table.meta.update(ranked_by=ranked_by, warnings=warnings)
    if "heavy_enough" in columns:
        chances = np.nan_to_num(columns["heavy_enough"], nan=1.0)
        if chances @ columns["probability"] < 0.01:
            warnings.append(
                "the leading galaxies' black holes are too light to make this signal: "
                "its host is probably not in the catalogue"
            )
    for warning in warnings:
        python_warnings.warn(warning, ResultWarning, stacklevel=2)
    return Hosts(table, skymap, tuple(ranked_by), tuple(warnings))


def _map_warnings(skymap: SkyMap, best_level: float) -> Iterator[str]:
    log_b = skymap.log_bayes_factor
    if not skymap.meta.get("has_evidence", log_b is None or log_b >= EVIDENCE_THRESHOLD):
        yield "the map holds no evidence for a signal, so this may be a ranking of noise"
    if "frequency" in skymap.meta and not skymap.meta.get("pulsar_term"):
        yield (
            "this is an Earth-term map, which a real binary's pulsar terms can displace; "
            "rank the map of `sample --pulsar-term` before pointing a telescope"
        )
    if best_level > 0.99:
        yield "no galaxy lies in the map's 99% region: the host is probably not in the catalogue"


def _black_holes(catalogue: Catalogue) -> tuple[Array, Array]:
    """Each galaxy's best black-hole mass, and its error in dex."""
    given = np.isfinite(catalogue.black_hole_mass)
    estimate = galaxies.black_hole_mass(catalogue.k_magnitude)
    scatter = np.where(given, galaxies.MEASURED_SCATTER, galaxies.K_MAGNITUDE_SCATTER)
    return np.where(given, catalogue.black_hole_mass, estimate), scatter


def _neighbourhoods(catalogue: Catalogue, draws: SourceDraws) -> Iterator[tuple[Array, Array]]:
    """Groups of galaxies, each with the draws that stand for the posterior in its direction."""
    points = unit_vector(draws.ra, draws.dec)
    anchors = points[:: max(1, len(points) // _ANCHORS)]
    rows = np.flatnonzero(np.isfinite(catalogue.distance))
    _, anchor_of = spatial.KDTree(anchors).query(unit_vector(catalogue.ra, catalogue.dec)[rows])
    tree, count = spatial.KDTree(points), min(_NEIGHBOURS, len(points))
    for anchor in np.unique(anchor_of):
        members, nearest = rows[anchor_of == anchor], tree.query(anchors[anchor], count)[1]
        for part in np.array_split(members, 1 + len(members) // _GALAXIES_PER_CHUNK):
            yield part, np.atleast_1d(nearest)


def _needs(catalogue: Catalogue, mass: Array, scatter: Array, draws: SourceDraws) -> _Needs:
    """The fit is the posterior mean of the galaxy's own prior for the signal over the map's."""
    quantiles = np.full((3, len(catalogue)), np.nan)
    heavy_enough, fit = np.full((2, len(catalogue)), np.nan)
    has_masses = np.isfinite(mass * catalogue.distance).any()
    # Dividing a redshifted chirp mass by this gives its fraction of the black hole's mass.
    observed_mass = mass * (1 + galaxies.redshift(catalogue.distance)) if has_masses else mass
    at_1_mpc = np.asarray(binary_chirp_mass(draws.amplitude, 1.0, draws.frequency))

    for rows, near in _neighbourhoods(catalogue, draws):
        growth = catalogue.distance[rows, None] ** 0.6
        quantiles[:, rows] = (growth * np.quantile(at_1_mpc[near], [0.05, 0.5, 0.95])).T
        log_fraction = np.log10(growth * at_1_mpc[near] / observed_mass[rows, None])
        margin = np.log10(galaxies.EQUAL_MASS_FRACTION) - log_fraction
        heavy_enough[rows] = special.ndtr(margin / scatter[rows, None]).mean(axis=1)

        ratio = np.tile(1 / draws.prior[near], (len(rows), 1))
        if draws.chirp_mass is not None:
            chirp_mass = draws.chirp_mass[near]
            distance = binary_distance(chirp_mass, draws.amplitude[near], draws.frequency[near])
            offset = np.log10(distance / catalogue.distance[rows, None]) / _DISTANCE_SCATTER
            ratio *= np.exp(-0.5 * np.minimum(offset**2, 400))
            log_fraction = np.log10(chirp_mass / observed_mass[rows, None])
        for error in np.unique(scatter[rows]) if has_masses else ():
            same = scatter[rows] == error
            ratio[same] *= galaxies.chirp_mass_density(log_fraction[same], float(error))
        fit[rows] = ratio.mean(axis=1)
    return _Needs(quantiles, heavy_enough, fit)


def _filled(fit: Array, warnings: list[str]) -> Array:
    unknown = np.isnan(fit)
    if unknown.any():
        warnings.append(
            f"{unknown.sum():,} galaxies lack a distance or a mass, and count as average ones"
        )
    return np.where(unknown, np.nanmean(fit), fit)


def _ranked_table(columns: dict[str, Array]) -> Table:
    order = np.lexsort((columns["credible_level"], -columns["probability"]))
    ranked = {name: values[order] for name, values in columns.items()}
    ranked["cumulative_probability"] = np.minimum(np.cumsum(ranked["probability"]), 1.0)
    return described_table(ranked, _COLUMNS)
