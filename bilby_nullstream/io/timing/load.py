"""Reading each chosen pulsar with the reader of its format, the slow ones last."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._files import PathLike
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.design import compact
from bilby_nullstream.data.limits import MAX_PULSARS
from bilby_nullstream.data.names import canonical_name, degrees_from_name
from bilby_nullstream.data.noise_model import NoiseModel
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.selection import PulsarChoice
from bilby_nullstream.io.noise.dialect import Dialect
from bilby_nullstream.io.noise.enterprise_pta import is_pta
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.public.releases import release_of
from bilby_nullstream.io.timing import find_files
from bilby_nullstream.io.timing.enterprise_pulsar import (
    is_enterprise_pulsar,
    read_enterprise_pulsar,
)
from bilby_nullstream.io.timing.feather import read_feather
from bilby_nullstream.io.timing.par_file import ParFile
from bilby_nullstream.io.timing.partim import read_partim
from bilby_nullstream.io.timing.repeated_pulsars import without_repeats
from bilby_nullstream.io.timing.residual_table import (
    read_positions,
    read_residual_table,
    stated_units,
)
from bilby_nullstream.io.timing.timing_data import TimingData, removes_spin


class GivenTwice(InputError):
    """One release holds a pulsar twice."""


@dataclass
class Loader:
    """The options of ``read_array`` that say how to read, and what has been found so far.

    If the release ``is_one_of_several``, the ``ephemeris`` is that which they are all to have.
    """

    choice: PulsarChoice
    stated: Dialect
    pulsar_positions: PathLike | None
    residual_unit: str | None
    timing_package: str | None
    clock_files: PathLike | None
    ephemeris: str | None
    notes: Notes
    is_one_of_several: bool = False
    _data: list[TimingData] = field(default_factory=list)
    _names: list[str] = field(default_factory=list)
    _sources: dict[str, str] = field(default_factory=dict)

    def load(self, given: Any) -> list[TimingData]:
        """The chosen pulsars in files, folders and objects."""
        stated_units(self.residual_unit)
        if self.timing_package not in (None, "pint", "tempo2"):
            raise InputError(f"the timing package is pint or tempo2, not {self.timing_package!r}")
        if self.ephemeris is not None and not re.fullmatch(r"(?i)DE\d{3}", str(self.ephemeris)):
            raise InputError(f"{option('ephemeris', self.ephemeris)} is not a name such as DE440")
        things = listed(given)
        paths = [Path(thing) for thing in things if _is_path(thing)]
        files = find_files.find_files(paths, self.notes)
        if (count := max(len(files[kind]) for kind in ("feather", "hdf5", "par"))) > MAX_PULSARS:
            raise InputError(f"{count:,} files is past the limit of {MAX_PULSARS} pulsars")
        for thing in things:
            if not _is_path(thing):
                self._take(partial(_from_memory, thing))
        for path in files["feather"]:
            self._take(partial(_one, read_feather, path), path)
        for path in files["hdf5"]:
            from bilby_nullstream.io.timing.hdf5 import read_hdf5

            self._take(partial(_one, read_hdf5, path), path)
        self._take_tables(files)
        chosen = self._chosen_pairs(files)
        if not self._names:
            raise InputError("no timing data were given")
        self.choice.check(self._names)
        if self.ephemeris and not (chosen or self.is_one_of_several):
            self.notes.add(f"{option('ephemeris')} is only for par files, so it was not used")
        if chosen:
            options = (self.timing_package, self.clock_files, self.stated)
            self._data += map(_compacted, read_partim(chosen, *options, self.notes))
        self._data = without_repeats(self._data, self.notes)
        for pulsar in (item.pulsar for item in self._data if not item.simulated):
            if (degrees_from_name(pulsar.name, pulsar.ra, pulsar.dec) or 0) > 2:
                self.notes.add("the position is NOT where the pulsar's name puts it", pulsar.name)
        return self._data

    def _admits(self, name: str, source: str) -> bool:
        self._names.append(name)
        if not self.choice.keeps(name):
            return False
        if first := self._sources.get(canonical_name(name)):
            raise GivenTwice(f"pulsar {name} is given twice: in {first} and {source}")
        self._sources[canonical_name(name)] = source
        return True

    def _take(self, read: Callable[[Notes], list[TimingData]], path: Path | None = None) -> None:
        notes = Notes()
        try:
            found = read(notes)
        except InputError:
            if path and self._is_left_out(path):
                return
            raise
        kept = [item for item in found if self._admits(item.pulsar.name, item.source)]
        if kept:
            self.notes.extend(notes)
        for item in kept:
            if path and not item.simulated and not removes_spin(item.pulsar):
                remark = "the timing model lacks F0 or F1, so low frequencies are too confident"
                self.notes.warn(remark, item.pulsar.name)
        self._data += kept

    def _take_tables(self, files: find_files.Files) -> None:
        given = None if self.pulsar_positions is None else Path(self.pulsar_positions)
        if given and not files["table"]:
            name = option("pulsar_positions")
            self.notes.add(f"{name} is only for residual tables, so it was not used")
        positions = cache(read_positions)
        for path in files["table"]:
            if given and path.resolve() == given.resolve():
                continue
            named = files["positions"][0] if len(files["positions"]) == 1 else None
            table = given or find_files.positions_beside(path) or named
            known = positions(table) if table else None
            self._take(
                partial(read_residual_table, path, known, self.residual_unit, self.choice.keeps),
                path,
            )

    def _chosen_pairs(self, files: find_files.Files) -> list[tuple[ParFile, Path]]:
        pars = []
        for path in files["par"] or [find_files.beside(tim, ".par") for tim in files["tim"]]:
            try:
                pars.append(ParFile.read(path))
            except InputError:
                if not self._is_left_out(path):
                    raise
        chosen = [self._with_ephemeris(x) for x in pars if self._admits(x.name, str(x.path))]
        return find_files.pair_par_with_tim(pars, files["tim"], chosen, self._is_left_out)

    def _with_ephemeris(self, par: ParFile) -> ParFile:
        wanted = self.ephemeris
        why = "to match the other releases" if self.is_one_of_several else "as was asked"
        if not wanted and (release := release_of(par.path)):
            wanted, why = release.ephemeris, f"with which {release.title} was analysed"
        if not wanted or wanted.upper() == (par.value("EPHEM") or "").upper():
            return par
        self.notes.add(
            f"the par files' ephemeris was replaced by {wanted.upper()}, {why}", par.name
        )
        return par.with_line("EPHEM", wanted.upper())

    def _is_left_out(self, path: Path) -> bool:
        """Whether a file is named after a pulsar that is not chosen: the way round its damage."""
        if (name := find_files.name_in(path)) and not self.choice.keeps(name):
            self._names.append(name)
            return True
        return False


def _is_path(thing: object) -> bool:
    return isinstance(thing, str | os.PathLike)


def listed(given: Any) -> list[Any]:
    """The paths and objects that are given as timing data."""
    if is_pta(given):
        raise InputError("a PTA holds no TOAs; give read_array(its pulsars, noise=pta)")
    is_one = _is_path(given) or isinstance(given, PulsarArray | bytes | Mapping)
    return [given] if is_one or not isinstance(given, Iterable) else list(given)


def _one(read: Callable[[Path, Notes], TimingData], path: Path, notes: Notes) -> list[TimingData]:
    return [_compacted(read(path, notes))]


def _compacted(item: TimingData) -> TimingData:
    if (design := compact(item.pulsar.design_matrix)) is item.pulsar.design_matrix:
        return item
    bare = item.bare and replace(item.bare, design_matrix=design)
    return replace(item, pulsar=replace(item.pulsar, design_matrix=design), bare=bare)


def _from_memory(thing: Any, notes: Notes) -> list[TimingData]:
    if isinstance(thing, PulsarArray):
        notes.inherit(thing.notes, thing.warnings, thing.topics)
        shared: Any = {"simulated": thing.simulated, "reference_time": thing.reference_time}
        shared.update(has_noise_model=True, keeps_distance=True, mending=thing.mending)
        return [
            TimingData(one, "an array", **shared, array=thing, noise_draws=draws)
            for one, *draws in zip(thing, *thing.noise_draws, strict=True)
        ]
    if isinstance(thing, Pulsar):
        return [TimingData(thing, "a Pulsar", has_noise_model=thing.noise != NoiseModel())]
    if is_enterprise_pulsar(thing):
        return [read_enterprise_pulsar(thing, notes)]
    raise InputError(f"timing data are files, folders or pulsars, not a {type(thing).__name__}")
