"""What each release of a joined array finds alone, beside what they find together."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Table, vstack

from bilby_nullstream._text import area_text, counted, sentence
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.report.layout import PrintedTable, Row, labelled
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.sky.skymap import SkyMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOGETHER = "all together"
RELEASES_LABEL = "Each release"
_COLUMNS = {
    "release": (None, ""),
    "pulsars": (None, ""),
    "toas": (None, ""),
    "span": ("yr", ""),
    "h_limit": (None, "95% upper limit on h, in the band of the limits over the sky"),
    "h_limit_error": (None, "its Monte Carlo error"),
    "sky_h_limit_best": (None, "the lowest of the limits for a known direction"),
    "sky_h_limit_median": (None, "their median"),
    "sky_h_limit_worst": (None, "and the highest"),
    "log_bayes_factor": (None, "of the candidate, were its frequency known to about 1/span"),
    "log_bayes_factor_error": (None, "its Monte Carlo error"),
    "area_90": ("deg2", "with ln B under 3, this shows only where a source could hide"),
    "area_90_error": ("deg2", "its Monte Carlo error"),
    "peak_credible_level": (None, "the credible level of the joined map's peak in this map"),
    "note": (None, ""),
}
_DOUBTS = {"set_by_prior": "limit set by the prior", "rough": "rough limit"}
_PRINTED = {
    "release": ("release", "s"),
    "pulsars": ("pulsars", "d"),
    "span": ("years", ".1f"),
    "h_limit": ("limit on h", ".2g"),
    "sky_h_limit_best": ("best direction", ".2g"),
    "sky_h_limit_worst": ("worst", ".2g"),
    "log_bayes_factor": ("ln B", ".1f"),
    "area_90": ("90% area (deg²)", ",.1f"),
    "note": ("", "s"),
}


class Located(NamedTuple):
    """The candidate as one array sees it. ``is_rough`` says that the sampler had doubts."""

    log_bayes_factor: float
    error: float | None
    skymap: SkyMap
    is_rough: bool = False

    @classmethod
    def of(cls, log_bayes_factor: float, error: float | None, skymap: SkyMap) -> Located:
        """With the map alone, of what may be a whole result."""
        bare = SkyMap(skymap.uniq, skymap.density)
        bare.meta["area_90_error"] = skymap.meta.get("area_90_error")
        return cls(log_bayes_factor, error, bare)

    @property
    def has_evidence(self) -> bool:
        return self.log_bayes_factor >= EVIDENCE_THRESHOLD


class Findings(NamedTuple):
    """Those of one release, or of them all. ``failure`` says why any are missing."""

    name: str
    positions: Array
    toas: int
    span: float
    limits: Table | None = None
    sky_limits: Table | None = None
    located: Located | None = None
    failure: str = ""

    @classmethod
    def of(cls, name: str, array: PulsarArray) -> Findings:
        return cls(name, array.positions, sum(len(one.toas) for one in array), array.span)

    def limit_near(self, frequency: float) -> Any:
        """The row of ``limits`` that is nearest."""
        assert self.limits is not None
        return self.limits[int(np.abs(np.array(self.limits["frequency"]) - frequency).argmin())]


def _doubts(limit: Any) -> list[str]:
    return [doubt for flag, doubt in _DOUBTS.items() if limit[flag]]


@dataclass(frozen=True, eq=False)
class ReleaseComparison:
    """Each release ``alone``, and all ``together``. Only a candidate that ``stands`` has areas."""

    alone: tuple[Findings, ...]
    together: Findings
    stands: bool = True

    @property
    def _everyone(self) -> tuple[Findings, ...]:
        return (*self.alone, self.together)

    @property
    def _limited(self) -> list[Findings]:
        return [one for one in self.alone if one.limits is not None]

    @property
    def _sky_frequency(self) -> float | None:
        sky = self.together.sky_limits
        return None if sky is None else sky.meta["frequency"]

    @property
    def table(self) -> Table:
        """A row for each release, and a last one for them all."""
        rows = [self._row(one) for one in self._everyone]
        names = {name for row in rows for name in row}
        columns = {name: [row.get(name, math.nan) for row in rows] for name in names}
        return described_table(columns, _COLUMNS, {"limit_frequency": self._sky_frequency})

    def _row(self, one: Findings) -> dict[str, Any]:
        row: dict[str, Any] = {"release": one.name, "pulsars": len(one.positions), "toas": one.toas}
        row["span"], notes = one.span / YEAR, [one.failure]
        if one.sky_limits is not None:
            limit = one.limit_near(one.sky_limits.meta["frequency"])
            row |= {name: limit[name] for name in limit.colnames if name.startswith("h_limit")}
            ranked = np.quantile(np.array(one.sky_limits["h_limit"]), [0, 0.5, 1])
            for name, value in zip(("best", "median", "worst"), ranked, strict=True):
                row[f"sky_h_limit_{name}"] = value
            notes += _doubts(limit)
        if (located := one.located) and self.together.located:
            skymap = located.skymap
            level = skymap.crossmatch(*self.together.located.skymap.peak).searched_probability
            found = {
                "log_bayes_factor": located.log_bayes_factor,
                "log_bayes_factor_error": located.error,
                "area_90": skymap.credible_area(0.9),
                "area_90_error": skymap.meta.get("area_90_error"),
                "peak_credible_level": None if one is self.together else float(level),
            }
            row |= {name: value for name, value in found.items() if value is not None}
            notes += ["no evidence"] * (not located.has_evidence) + ["rough map"] * located.is_rough
        return {**row, "note": "; ".join(filter(None, notes))}

    @property
    def limit_ratios(self) -> dict[str, float]:
        """The joined limit divided by the lowest alone: its medians over the bands and the sky."""
        return {name: float(np.median(one)) for name, one in self._ratios().items() if len(one)}

    def _ratios(self) -> dict[str, Array]:
        """Only where neither of the two limits is in doubt."""
        if not self._limited:
            return {}
        bands: list[Any] = [one.limits for one in (self.together, *self._limited)]
        bands[0] = bands[0][np.isin(bands[0]["frequency"], bands[1]["frequency"])]
        skies: list[Any] = [one.sky_limits for one in (self.together, *self._limited)]
        ratios = {}
        for name, each in {"bands": bands, "sky": skies}.items():
            limits = np.array([table["h_limit"] for table in each])
            lowest = 1 + limits[1:].argmin(axis=0), np.arange(limits.shape[1])
            flags = _DOUBTS.keys() & each[0].colnames
            is_doubted = np.any([[table[flag] for table in each] for flag in flags], axis=0)
            ratios[name] = (limits[0] / limits[lowest])[~(is_doubted[0] | is_doubted[lowest])]
        return ratios

    @property
    def answer(self) -> list[str]:
        """What joining gains, in plain sentences."""
        failed = (f"Alone, {one.name} {one.failure}." for one in self.alone if one.failure)
        return [*self._of_the_candidate(), *self._of_the_limits(), *failed]

    def _of_the_candidate(self) -> Iterator[str]:
        each = {one.name: one.located for one in self.alone if one.located}
        if not (each and (joined := self.together.located)):
            return

        def seen(located: Located) -> str:
            evidence = f"ln B = {located.log_bayes_factor:z.1f}"
            if not located.has_evidence:
                return f"has no evidence for it ({evidence})"
            area = f" and {area_text(located.skymap.credible_area(0.9))}" * self.stands
            return f"gives {evidence}{area}" + ", roughly" * located.is_rough

        area = f" and a 90% region of {area_text(joined.skymap.credible_area(0.9))}" * self.stands
        alone = "; ".join(f"{name} {seen(located)}" for name, located in each.items())
        yield (
            f"Near its own frequency, the {'candidate' if self.stands else 'excess'} has "
            f"ln B = {joined.log_bayes_factor:.1f}{area} in all the releases together. "
            f"Alone, {alone}."
        )

    def _of_the_limits(self) -> Iterator[str]:
        if not ((limited := self._limited) and (frequency := self._sky_frequency)):
            return

        def limit(one: Findings) -> str:
            row = one.limit_near(frequency)
            doubts = "; ".join(_doubts(row))
            return f"{row['h_limit']:.2g}" + f" ({doubts})" * bool(doubts)

        alone = ", ".join(f"{limit(one)} with {one.name}" for one in limited)
        yield (
            f"At {frequency * 1e9:.3g} nHz the limit on the strain is {limit(self.together)} with "
            f"all the releases together. Alone, it is {alone}."
        )
        bands, directions = map(len, self._ratios().values())
        over = {
            "bands": counted(bands, "band"),
            "sky": f"{counted(directions, 'direction')} at that frequency",
        }
        if ratios := [
            f"{ratio:.2f} over {over[name]}"
            for name, ratio in self.limit_ratios.items()
            if name == "sky" or bands > 1
        ]:
            yield sentence(
                "the joined limit divided by the lowest of any one release has a median of "
                + ", and ".join(ratios)
            )

    def rows(self) -> list[Row]:
        return labelled(RELEASES_LABEL, self.answer)

    @property
    def printed(self) -> PrintedTable:
        at = f", with limits at {self._sky_frequency * 1e9:.3g} nHz" if self._sky_frequency else ""
        title = f"Each release alone, and all together{at}:"
        return PrintedTable(title, self.table, _PRINTED, "releases")

    @property
    def record(self) -> dict[str, Any]:
        """For summary.json."""
        *alone, together = map(self._row, self._everyone)
        return {
            "alone": alone,
            "together": together,
            "limit_frequency": self._sky_frequency,
            "limit_ratios": self.limit_ratios,
        }

    def tables(self) -> dict[str, Table]:
        tables = {"releases": self.table}
        for kind in ("limits", "sky_limits") if self._limited else ():
            each = {one.name: getattr(one, kind) for one in (*self._limited, self.together)}
            stacked = vstack(list(each.values()), "inner", metadata_conflicts="silent")
            stacked.add_column(np.repeat(list(each), list(map(len, each.values()))), 0, "release")
            stacked.remove_columns(
                {"blind"} & {*stacked.colnames}
            )  # it is known only of the joined
            tables[f"release_{kind}"] = stacked
        return tables

    def figures(self) -> dict[str, Figure]:
        from bilby_nullstream.plot import releases as plot

        figures, tables = {}, self.tables()
        positions = {one.name: one.positions for one in self._everyone}
        if self._limited:
            figures["release_limits"] = plot.plot_limits(tables["release_limits"])
            figures["release_sky_limits"] = plot.plot_sky(tables["release_sky_limits"], positions)
        each = {one.name: one.located for one in self._everyone if one.located}
        if len(each) > 1:
            maps = {name: (one.skymap, one.log_bayes_factor) for name, one in each.items()}
            figures["release_maps"] = plot.plot_maps(maps, positions)
        return figures
