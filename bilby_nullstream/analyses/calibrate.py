"""Injection campaigns: do an array's sky maps hold the source as often as they claim?"""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from bilby_nullstream._files import PathLike
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.limits import check_range, check_temperature
from bilby_nullstream.inference.coverage import Verdict, verdict
from bilby_nullstream.inference.null_test import null_test
from bilby_nullstream.inference.posterior import SkyPosterior
from bilby_nullstream.inference.sensitivity import fixed_weighting
from bilby_nullstream.jobs.campaign import MAX_JOBS, run_campaign
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.noise.weighting import NoiseWeighting
from bilby_nullstream.physics.antenna import antenna_patterns
from bilby_nullstream.results import caveats
from bilby_nullstream.simulation.injections import SNR_WINDOW, Injection, Population
from bilby_nullstream.simulation.injections import injections as injection_stream
from bilby_nullstream.sky.refinement import check_nside

_PER_JOB = 10
_FEW = 100
_UNITS = {"ra": "deg", "dec": "deg", "psi": "rad", "phase": "rad"}


@dataclass(frozen=True, eq=False)
class Calibration:
    """``table`` has a row an injection. ``notes`` say what the verdict does not show."""

    table: Table
    notes: tuple[str, ...] = ()

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the 50% and 90% regions, and all levels together, cover."""
        return verdict(self.table["searched_probability"])

    @property
    def median_snr(self) -> float:
        return float(np.median(np.asarray(self.table["snr"])))

    @property
    def null_warnings(self) -> int:
        """The number of injections for which the null test warned."""
        return int(self._warned.sum())

    @property
    def silent_misses(self) -> int:
        """The number outside their 90% region for which the null test did not warn."""
        return int(np.sum((self.table["searched_probability"] > 0.9) & ~self._warned))

    def summary(self) -> dict[str, Any]:
        """The contents of calibration.json."""
        return {
            "verdict": self.verdict.word,
            "coverage": [{**asdict(one), "allowed": one.allowed} for one in self.verdict.coverages],
            "ks_p_value": self.verdict.ks_p_value,
            "median_snr": self.median_snr,
            "null_warnings": self.null_warnings,
            "silent_misses": self.silent_misses,
            "notes": self.notes,
            "settings": self.table.meta,
        }

    @property
    def _warned(self) -> np.ndarray:
        return np.asarray(self.table["null_p_value"]) < caveats.NULL_THRESHOLD


class _Setup(NamedTuple):
    weighting: NoiseWeighting
    population: Population
    temperature: float
    nside: int | None


def calibrate(
    array: PulsarArray,
    frequency: float,
    *,
    injections: int = 1000,
    prior: AmplitudePrior | None = None,
    snr: float | None = None,
    snr_window: tuple[float, float] = SNR_WINDOW,
    pulsar_term: bool = False,
    chirp_mass: float | None = None,
    temperature: float = 1.0,
    nside: int | None = None,
    seed: int = 0,
    workers: Workers = 1,
    journal: PathLike | None = None,
    progress: bool = False,
) -> Calibration:
    """Inject binaries into new noise at the array's times, and find each in its Earth-term map.

    The noise, with any background, is drawn from the array's model: its residuals are not used.
    Sources come from the analysis ``prior``, and a data set is kept if its observed SNR is within
    ``snr_window``; or else each has the optimal SNR ``snr``. With ``pulsar_term`` the injections
    have pulsar terms, which the maps do not model. A ``journal`` file lets a killed run resume.
    """
    population = Population(
        frequency, prior or AmplitudePrior(), snr, snr_window, chirp_mass, pulsar_term
    )
    check_range("the number of injections", injections, 1, MAX_JOBS)
    check_temperature(temperature)
    if nside is not None:
        check_nside(nside)
    weighting = fixed_weighting(array)
    settings = {
        **asdict(population),
        "prior": str(population.prior),
        "snr_window": "{:g} to {:g}".format(*snr_window) if snr is None else None,
        "injections": injections,
        "temperature": temperature,
        "nside": nside,
        "data": array.describe(),
        "background": str(array.background),
        "data_fingerprint": fingerprint(array, population),
    }
    results = run_campaign(
        _run_job,
        [min(_PER_JOB, injections - done) for done in range(0, injections, _PER_JOB)],
        _Setup(weighting, population, temperature, nside),
        seed=seed,
        journal=journal,
        settings=settings,
        workers=workers,
        progress=f"injections, {_PER_JOB} a job" if progress else None,
    )
    table = Table(rows=[row for rows in results for row in rows], meta={**settings, "seed": seed})
    for name, unit in {**_UNITS, "area_90": "deg2", "searched_area": "deg2"}.items():
        table[name].unit = unit
    return Calibration(
        table, (*caveats.blindness(weighting, frequency), *_notes(table, population))
    )


def _run_job(setup: _Setup, count: int, rng: np.random.Generator) -> list[dict[str, float]]:
    drawn = injection_stream(setup.weighting, setup.population, rng)
    return [_recover(setup, injection) for injection in islice(drawn, count)]


def _recover(setup: _Setup, injection: Injection) -> dict[str, float]:
    source, positions = injection.source, setup.weighting.array.positions
    posterior = SkyPosterior(
        injection.products, positions, setup.population.prior, setup.temperature
    )
    skymap = posterior.skymap(setup.nside)
    found = skymap.crossmatch(source.ra, source.dec)
    null = null_test(injection.products, antenna_patterns(*skymap.peak, positions))
    assert skymap.log_bayes_factor is not None
    return {
        "ra": math.degrees(source.ra),
        "dec": math.degrees(source.dec),
        **{name: getattr(source, name) for name in ("amplitude", "cos_iota", "psi", "phase")},
        "snr": injection.snr,
        "searched_probability": found.searched_probability,
        "searched_area": found.searched_area,
        "area_90": skymap.credible_area(0.9),
        "log_bayes_factor": skymap.log_bayes_factor,
        "null_p_value": null.p_value,
    }


def _notes(table: Table, population: Population) -> list[str]:
    notes = []
    if len(table) < _FEW:
        notes.append(f"{len(table)} injections can show only a gross fault; use 1,000 or more")
    if population.snr is not None:
        notes.append(
            "sources of one SNR are not drawn from the prior, so even an exact posterior need not "
            "cover them, least of all when they are faint"
        )
    amplitude, prior = np.asarray(table["amplitude"]), population.prior
    if outside := np.sum((amplitude < prior.minimum) | (amplitude > prior.maximum)):
        notes.append(f"{outside} of the amplitudes are outside the prior ({prior})")
    if population.pulsar_term:
        notes.append("the injections have pulsar terms, which these maps do not model")
    elif population.chirp_mass is not None:
        notes.append("the injections evolve in frequency, which these maps do not model")
    return notes
