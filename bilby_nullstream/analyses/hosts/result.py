"""What a ranking of hosts returns, prints and saves."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import erfa
import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import InputError
from bilby_nullstream._text import percent_text, sentence
from bilby_nullstream.physics.constants import JD_AT_MJD_ZERO
from bilby_nullstream.report.layout import PERCENT, PrintedTable, Row, Section
from bilby_nullstream.results.result import Result
from bilby_nullstream.sky.skymap import SkyMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOT_LISTED = "is probably not in the catalogue"
TOO_LIGHT = (
    f"the leading galaxies' black holes are too light to make this signal: its host {NOT_LISTED}, "
    "which may be less complete for so loud a signal than was stated"
)
_BY_DISTANCE = ": each galaxy's own, which sets the chirp mass that it needs, and not the map's"
_PRINTED = {
    "name": ("galaxy", "s"),
    "probability": ("probability", PERCENT),
    "ra": ("RA (deg)", ".3f"),
    "dec": ("Dec (deg)", ".3f"),
    "credible_level": ("credible level", PERCENT),
    "distance": ("Mpc", ".4g"),
    "chirp_mass": ("chirp mass needed", ".2g"),
    "heavy_enough": ("heavy enough", ".0%"),
}
_TO_OBSERVE = {
    "name": ("galaxy", "s"),
    "ra_hms": ("RA", "s"),
    "dec_dms": ("Dec", "s"),
    "redshift": ("z", ".3g"),
    "magnitude": ("mag", ".1f"),
    "period": ("period (yr)", ".4g"),
    "separation": ("pc", ".2g"),
    "angular_separation": ("µas", ".3g"),
    "orbital_phase": ("phase (deg)", ".0f"),
    "orbital_phase_error": ("±", ".0f"),
}


@dataclass(frozen=True, eq=False)
class Hosts(Result):
    """A catalogue's galaxies, in order of the probability that each is the host.

    Attributes
    ----------
    table : astropy.table.Table
        Every galaxy. Each column has a unit and a description, and the probabilities sum to one.
    skymap : SkyMap
        The map that they were set against.
    ranked_by : tuple of str
        What went into the probabilities: the ``position``, and perhaps the ``black-hole mass``
        and the ``distance``.
    unlisted_probability : float
        The probability that the host is not in the catalogue, if the signal is real.
    completeness : float
        The stated probability that it is, before the map is seen.
    warnings, assumptions, notes, settings
        As for every :class:`Result`. The warnings include the map's own.
    """

    table: Table
    skymap: SkyMap
    ranked_by: tuple[str, ...]
    warnings: tuple[str, ...]
    unlisted_probability: float
    completeness: float
    notes: tuple[str, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)

    def count(self, probability: float = 0.9) -> int:
        """How many galaxies, from the top, hold a probability, given that the host is listed.

        Parameters
        ----------
        probability : float
            From 0 to 1.

        Returns
        -------
        int
            The number of rows of ``table``.
        """
        needed = int(np.searchsorted(self.table["cumulative_probability"], probability)) + 1
        return min(needed, len(self.table))

    @property
    def assumptions(self) -> tuple[str, ...]:
        return (
            "the signal is real, and the table's probabilities are for a host that is listed",
            f"the catalogue is {percent_text(self.completeness)} complete for the hosts of such a "
            "signal, and those that it lacks lie evenly over the sky",
        )

    def _unlisted_text(self) -> str:
        is_doubtful = TOO_LIGHT in self.warnings and self.unlisted_probability < 0.9
        return (
            "the probability that the host is not in the catalogue is "
            f"{percent_text(self.unlisted_probability)}, for a completeness of "
            f"{percent_text(self.completeness)}"
            + ("; likely more, as the leaders are too light" if is_doubtful else "")
        )

    def rows(self) -> list[Row]:
        inside = int((self.table["credible_level"] <= 0.9).sum())
        return [
            ("Galaxies", f"{len(self.table):,}, of which {inside:,} lie in the map's 90% region"),
            (
                "Ranked by",
                ", ".join(self.ranked_by) + _BY_DISTANCE * ("distance" in self.ranked_by),
            ),
            ("Not listed", self._unlisted_text()),
            (
                "If listed",
                f"50% in the first {self.count(0.5):,}, 90% in the first {self.count():,}",
            ),
        ]

    def printed_tables(self) -> list[PrintedTable]:
        return [PrintedTable("", self.table[: self.settings["top"]], _PRINTED), self._to_observe()]

    def _to_observe(self) -> PrintedTable:
        title, band, mjd = "To observe", self.settings.get("band"), self.settings.get("orbit_mjd")
        title += f" (magnitudes: {band})" if band else ""
        if mjd is not None:
            day = "{}-{:02}-{:02}".format(*erfa.jd2cal(JD_AT_MJD_ZERO, mjd))
            title += f", with the orbit on {day} and its phase modulo 90°"
        return PrintedTable(f"{title}:", self.table[: self.settings["top"]], _TO_OBSERVE)

    def _answer(self) -> list[str]:
        if self.skymap.meta.get("has_evidence", True):
            doubt = "The map's signal is not a detection, so these hosts are only a candidate's."
            return [doubt] * (not self.skymap.meta.get("detected", True)) + [self._leader_text()]
        return ["The map holds no evidence for a signal, so this ranking points to no host."]

    def _leader_text(self) -> str:
        first, almost_one = self.table[0], 1 - 1e-12
        return (
            f"{sentence(self._unlisted_text())} If it is listed, the likeliest is {first['name']} "
            f"({percent_text(min(first['probability'], almost_one))})."
        )

    def _sections(self) -> list[Section]:
        return [
            Section("The map", skymap=self.skymap, galaxies=self.table),
            Section(
                "Hosts",
                self.rows(),
                ["hosts"],
                [PrintedTable("Galaxies", self.table, _PRINTED, "hosts"), self._to_observe()],
            ),
        ]

    def _follows(self, path: Path) -> bool:
        with suppress(InputError):
            if path.name == "skymap.fits" and len(saved := SkyMap.read(path)) == len(self.skymap):
                ours = self.skymap.density_at(*saved.pixel_centres)
                return bool(np.allclose(saved.density, ours, rtol=1e-9, atol=1e-30))
        return False

    def tables(self) -> dict[str, Table]:
        table = self.table[: self.settings["max_rows"]]
        table.meta = {
            "ranked_by": list(self.ranked_by),
            "galaxies": len(self.table),
            "unlisted_probability": self.unlisted_probability,
            "completeness": self.completeness,
            "orbit_mjd": self.settings.get("orbit_mjd"),
            **{name: list(getattr(self, name)) for name in ("warnings", "assumptions", "notes")},
        }
        return {"hosts": table}

    def figures(self) -> dict[str, Figure]:
        from bilby_nullstream.analyses.hosts.plot import plot_hosts

        title = (
            f"{self._unlisted_text().capitalize()}\nIf it is listed, {self.count():,} of "
            f"{len(self.table):,} galaxies hold 90% of the probability, "
            f"by {', '.join(self.ranked_by)}"
        )
        by_mass = len(self.ranked_by) > 1
        return {"hosts": plot_hosts(self.table, self.skymap, by_mass, title, self.warnings)}

    def __repr__(self) -> str:
        return f"<Hosts: {self.count():,} of {len(self.table):,} galaxies hold 90%>"
