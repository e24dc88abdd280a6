"""Forecasts of binaries with pulsar terms, or in noise that the search is not told."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from astropy.table import Table
from scipy import stats

from bilby_nullstream._text import area_text
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.forecast.distances import measured_anchors
from bilby_nullstream.analyses.forecast.forecaster import (
    OBSERVED_BACKGROUND,
    Forecaster,
    JobMap,
    Places,
    TimedAt,
)
from bilby_nullstream.analyses.forecast.one_bin.connection import TiedAreas
from bilby_nullstream.analyses.forecast.one_bin.noise import BinNoise, bin_noise
from bilby_nullstream.analyses.forecast.one_bin.trials import Trial, optimal_snrs, orientations
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.limits import MAX_CORRELATED_COLUMNS
from bilby_nullstream.data.noise_model import Background, FreeBackground
from bilby_nullstream.data.red_noise import FreeRedNoise
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.physics.binary import time_to_merger
from bilby_nullstream.physics.constants import KILOPARSEC
from bilby_nullstream.report.layout import Row
from bilby_nullstream.signals.circular.fringes.anchors import Anchors
from bilby_nullstream.simulation.sensitivity import Sensitivity

_DRAWS_PER_TRY = 8  # of better distances, which all share the same data sets
_NOTABLE_GAIN = 1.05


class _Prepared(NamedTuple):
    """An array, with its distances as they are ``known``, and as they might be ``measured``."""

    noise: BinNoise
    positions: Array
    span: float
    known: Anchors
    measured: Anchors


class OneBinForecaster(Forecaster):
    """Each data set has a binary of its own, and its posterior is sampled."""

    default_nside = 2
    default_draws, default_draws_for_one_position = 32, 256
    default_angles: ClassVar = {}
    average_name = "typical"

    def true_noise(self, array: PulsarArray) -> PulsarArray:
        """With one value for all that is free, and the background that the sky is taken to have."""
        stated = array.background
        if isinstance(stated, Background):
            truth: Background | None = replace(
                stated, log10_amplitude=float(stated.log10_amplitude)
            )
        elif stated:
            gamma = OBSERVED_BACKGROUND.gamma if isinstance(stated.gamma, tuple) else stated.gamma
            truth = replace(
                OBSERVED_BACKGROUND,
                gamma=gamma,
                modes=stated.modes,
                correlations=stated.correlations,
            )
        else:
            truth = OBSERVED_BACKGROUND if self.model.background else None
        shaped = self.model.applied_to(replace(array, background=truth)).background
        if truth and shaped and 2 * len(array) * shaped.modes > MAX_CORRELATED_COLUMNS:
            shaped = replace(shaped, correlations=truth.correlations)
        return replace(array, background=shaped, red_noise=None)

    def snrs(self, array: Sensitivity) -> Array:
        sources = map(self.source_at, range(len(self.ra)))
        seen = array.positions, array.products.y
        return np.array([optimal_snrs(source, self.fixed, *seen) for source in sources])

    def typical(self, snrs: Array) -> float:
        return float(np.median(snrs))

    def prepare(self, array: PulsarArray, sensitivity: Sensitivity) -> "_Prepared":
        distances = [one.distance if self.source.pulsar_term else None for one in array]
        known = Anchors.among(array.positions, distances)
        measured = measured_anchors(array, self.source.frequency)
        measured = measured.at(np.arange(len(array) * self.source.pulsar_term))
        return _Prepared(self._noise(array), array.positions, array.span, known, measured)

    def search(self, prepared: Any, index: int, rng: np.random.Generator) -> dict[str, Any]:
        """Each data set's area, ln B and area with free phases; and ln of each distance's gain."""
        (noise, positions, span, known, measured), frequency = prepared, self.source.frequency
        heaviest, count = _heaviest_steady(frequency, span), len(positions)
        rows, gains = [], []
        for number, trial in enumerate(self._trials(index, self.draws)):
            posterior = trial.posterior(noise, positions)
            tried = measured if number < self.draws / _DRAWS_PER_TRY else measured.at(np.arange(0))
            truth = 2 * np.pi * trial.turns(count), trial.distance_luck(count), noise.own
            area, *others = TiedAreas(posterior, frequency, heaviest, *truth).areas_90(
                *(one._replace(positions=trial.turned(one.positions)) for one in (known, tried))
            )
            rows.append((area, posterior.log_bayes_factor, posterior.area_90()))
            gains += [np.log(area / np.array(others))] if others else []
        return {"data_sets": rows, "log_gains": np.mean(gains, axis=0) if gains else []}

    def distance_gains(self, found: Sequence[Any]) -> Array:
        return np.exp(np.mean([one["log_gains"] for one in found], axis=0))

    def areas(self, found: Sequence[Sequence[Any]]) -> tuple[Array, dict[str, Array]]:
        data_sets = np.array([[one["data_sets"] for one in row] for row in found])
        areas, log_bayes_factors, free = np.moveaxis(data_sets, -1, 0)
        # The standard error of the median of a log-normal. One data set tells nothing of it.
        scatter = np.log(areas).std(axis=-1, ddof=1) if self.draws > 1 else 1.0
        return areas, {
            "area_90_error": np.median(areas, axis=-1) * scatter * np.sqrt(np.pi / 2 / self.draws),
            "detection_chance": np.mean(log_bayes_factors > EVIDENCE_THRESHOLD, axis=-1),
            "area_90_with_free_phases": np.median(free, axis=-1),
        }

    def statistics(self, sky: Table, snrs: Array, areas: Array) -> dict[str, Any]:
        return {
            "median_snr": np.median(snrs),
            "lower_quartile_area_90": np.quantile(areas, 0.25),
            "upper_quartile_area_90": np.quantile(areas, 0.75),
            "detection_chance": sky["detection_chance"].mean(),
            "gain_from_distances": stats.gmean(sky["area_90_with_free_phases"] / sky["area_90"]),
        }

    def rows(self, summary: Any) -> list[Row]:
        kinds = "median", "lower_quartile", "upper_quartile", "least", "greatest"
        median, low, high, best, worst = (area_text(summary[f"{kind}_area_90"]) for kind in kinds)
        chance = summary["detection_chance"]
        rows = [
            ("  SNR", f"{summary['median_snr']:.1f} (median)"),
            ("  Detected", f"{chance:.0%} have ln B over {EVIDENCE_THRESHOLD:g}"),
            ("  90% area", f"{median} (median); half are between {low} and {high}"),
        ]
        if len(self.ra) > 1:
            rows.append(("", f"the median is {best} at the best position, {worst} at the worst"))
        if (gain := summary["gain_from_distances"]) > _NOTABLE_GAIN:
            rows.append(
                ("", f"precise distances make it {gain:.3g} times smaller than free phases")
            )
        return rows

    def assumptions(self, table: Table, span: float) -> tuple[str, ...]:
        free = ["red noise"] * self.model.free_red_noise + ["background"] * self.model.background
        error = np.median(np.asarray(table["area_90_error"] / table["area_90"]))
        mass = f"{_heaviest_steady(self.source.frequency, span):.0e}".replace("e+0", "e")
        real = (
            "a circular binary of known frequency, with its pulsar terms, and a chirp mass "
            f"below about {mass} solar masses. A heavier one evolves, and is located better"
        )
        fringes = (
            "the area is that of many fringes, which need the frequency to be known exactly. "
            "Phases are left free in placing a new pulsar"
        )
        is_tied = np.any(table["area_90_with_free_phases"] > _NOTABLE_GAIN * table["area_90"])
        return (
            real if self.source.pulsar_term else "the Earth term alone, at a known frequency",
            *([f"the search is not told the {' or the '.join(free)}"] if free else []),
            *([fringes] if is_tied else []),
            f"a position's area is the median of {self.draws} data sets, good to about {error:.0%}",
        )

    def try_pulsar(
        self, weighting: InnerProduct, timed_at: TimedAt, places: Places, run: JobMap
    ) -> tuple[float, Array, float]:
        """The averages are geometric: a mean would be ruled by the binaries that are not found."""
        # The same data sets serve every place, so fewer of them are needed.
        array, draws = weighting.array, math.ceil(self.draws / 4)
        trials = [trial for index in range(len(self.ra)) for trial in self._trials(index, draws)]
        noise = self._noise(replace(array, pulsars=[*array, timed_at(0.0, 0.0)]))
        old, new = noise.of_pulsars(slice(-1)), noise.of_pulsars(slice(-1, None))
        directions = unit_vector(*places)
        areas = stats.gmean(run(_reweighted, trials, (old, array.positions, new, directions)))
        positions = np.vstack([array.positions, directions[areas[1:].argmin()]])
        checked = stats.gmean(run(_afresh, trials, (noise, positions)))
        return float(areas[0]), areas[1:], float(checked)

    def _trials(self, index: int, count: int) -> list[Trial]:
        """One direction's binaries, which are the same for every array."""
        rng, source = job_rng(self.seed, 0, index), self.source_at(index)
        rows = orientations(self.fixed, count, rng)
        return [Trial(source, angles, int(rng.integers(2**63))) for angles in rows]

    def _noise(self, array: PulsarArray) -> BinNoise:
        """What the model would make of this noise, which it is not told."""
        red_noise = FreeRedNoise() if self.model.free_red_noise else None
        background = FreeBackground() if self.model.background else None
        return bin_noise(array, self.source.frequency, red_noise, background)


def _heaviest_steady(frequency: float, span: float) -> float:
    """The chirp mass at which a pulsar term from a kiloparsec away lags by a tenth of a bin."""
    lag = 3 / 8 * frequency * span * KILOPARSEC / time_to_merger(1.0, frequency)
    return float((0.1 / lag) ** (3 / 5))


def _reweighted(shared: tuple[BinNoise, Array, BinNoise, Array], trial: Trial) -> Array:
    old, positions, new, places = shared
    posterior, more = trial.posterior(old, positions), trial.seen_by(new, places, len(positions))
    return np.append(posterior.area_90(), posterior.areas_90_with(more))


def _afresh(shared: tuple[BinNoise, Array], trial: Trial) -> float:
    return trial.posterior(*shared).area_90()
