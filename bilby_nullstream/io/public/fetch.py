"""Downloading public data, from pinned commits and with their checksums checked."""

import csv
import os
import shutil
from importlib.resources import files
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import quote

import pooch
import requests
from tqdm import tqdm

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike, atomic_path, writable_folder
from bilby_nullstream.io.public.datasets import DATASETS

VARIABLE = "BILBY_NULLSTREAM_DATA"
SERVER = "https://raw.githubusercontent.com"
_TIMEOUT = (10, 60)  # seconds to connect, and between bytes


class RemoteFile(NamedTuple):
    """``file`` is its place in a data folder, and ``path`` its place in the repository."""

    file: str
    repository: str
    commit: str
    path: str
    sha256: str

    def url(self, mirror: str | None = None) -> str:
        server = (mirror or SERVER).rstrip("/")
        return f"{server}/{self.repository}/{self.commit}/{quote(self.path)}"


def registry() -> list[RemoteFile]:
    """Every file that can be fetched."""
    lines = files(__package__).joinpath("public_data.tsv").read_text("utf-8").splitlines()
    return [RemoteFile(**row) for row in csv.DictReader(lines, delimiter="\t")]


def dataset_files(name: str) -> list[RemoteFile]:
    """The files of one data set."""
    if name not in DATASETS:
        raise InputError(f"there is no data set {name!r}; choose from {', '.join(DATASETS)}")
    return [entry for entry in registry() if entry.file.split("/")[0] in DATASETS[name].folders]


def fetch(
    name: str, folder: PathLike | None = None, *, mirror: str | None = None, progress: bool = False
) -> Path:
    """Make sure that a public data set is on disk, and return its folder.

    ``name`` is ``epta-dr2``, ``dr1-arrays``, ``2mass-galaxies``, ``mdc2`` or ``ng15-sample``.
    Files in the folder that ``BILBY_NULLSTREAM_DATA`` names are used first. The others are
    downloaded below ``folder``: by default that same folder, or the user's cache if it is not set
    or is read-only. ``mirror`` is a server with GitHub's layout, REPOSITORY/COMMIT/PATH.
    """
    wanted = dataset_files(name)
    root = data_root(name, folder)
    missing = [entry for entry in wanted if not _is_present(entry, root)]
    for parent in {(root / entry.file).parent for entry in missing}:
        writable_folder(parent)
    local = _named_folder()
    for done, entry in enumerate(
        tqdm(missing, desc=name, unit="file", disable=not (progress and missing))
    ):
        with atomic_path(root / entry.file) as scratch:
            if local is not None and _is_present(entry, local):
                shutil.copyfile(local / entry.file, scratch)
            elif fault := _download(entry, scratch, mirror):
                raise InputError(f"{name}: {fault}. {_by_hand(name, missing[done:], root)}")
    return root / DATASETS[name].folders[0]


def data_root(name: str, folder: PathLike | None = None) -> Path:
    """The folder below which this data set is, or would be put."""
    if folder is not None:
        return Path(folder)
    local = _named_folder()
    if local is not None:
        is_whole = all((local / entry.file).is_file() for entry in dataset_files(name))
        if is_whole or not local.exists() or os.access(local, os.W_OK):
            return local
    return Path(pooch.os_cache("bilby_nullstream"))


def _named_folder() -> Path | None:
    return Path(os.environ[VARIABLE]).expanduser() if os.environ.get(VARIABLE) else None


def _is_present(entry: RemoteFile, root: Path) -> bool:
    """A file that differs may hold someone's edits, so it is neither used nor replaced."""
    path = root / entry.file
    try:
        checksum = pooch.file_hash(str(path))
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if checksum != entry.sha256:
        raise InputError(f"{path}: differs from the published file; move it away and fetch again")
    return True


def _download(entry: RemoteFile, target: Path, mirror: str | None) -> str | None:
    """Download one file, and return what went wrong, if anything."""
    url = entry.url(mirror)
    try:
        pooch.HTTPDownloader(chunk_size=1 << 16, timeout=_TIMEOUT)(url, str(target), None)
    except requests.HTTPError as error:
        return f"{url} answered with status {getattr(error.response, 'status_code', '')}"
    except (requests.ConnectionError, requests.Timeout):
        return f"cannot reach {url}"
    except requests.RequestException as error:
        return f"cannot download {url}: {error}"
    if pooch.file_hash(str(target)) != entry.sha256:
        return f"the download of {url} has the wrong checksum"
    return None


def _by_hand(name: str, missing: list[RemoteFile], root: Path) -> str:
    """What to download and where to put it."""
    places: dict[tuple[str, Path], list[str]] = {}
    for entry in missing:
        remote = PurePosixPath(entry.path)
        page = f"https://github.com/{entry.repository}/tree/{entry.commit}/{remote.parent}"
        places.setdefault((page, (root / entry.file).parent), []).append(remote.name)
    steps = [
        f"{' and '.join(names) if len(names) <= 2 else f'{len(names)} files'} "
        f"from {page} into {target}"
        for (page, target), names in places.items()
    ]
    return (
        f"By hand, download {'; '.join(steps)}. "
        f"`bilby_nullstream fetch {name} --list` names each file"
    )
