"""What a timing package is given, and what it returns."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from bilby_nullstream._typing import Array
from bilby_nullstream.io.timing.par_file import ParFile


class PackageInput(NamedTuple):
    """A timing model, the text of the tim files by name, and any folder of clock files.

    For TOAs that are ``wideband``, the output has ``model_dm``, and ``is_dispersive`` by column.
    """

    par: ParFile
    tim_files: Mapping[str, str]
    clock_folder: Path | None
    wideband: bool = False


class PackageOutput(NamedTuple):
    """The package's warnings, and a ``Pulsar``'s series with the TOAs' ``rows`` in the tim file."""

    messages: list[str]
    arrays: dict[str, Array]


class PintFailure(NamedTuple):
    """Why PINT gave no output, and whether that ``is_lacking`` a clock file or an ephemeris."""

    cause: str
    is_lacking: bool
