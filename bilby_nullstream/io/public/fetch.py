"""Downloading public data, from pinned commits and with their checksums checked."""

import os
import shutil
import time
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from urllib.parse import quote, urlsplit

from tqdm import tqdm

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike, atomic_path, writable_folder
from bilby_nullstream._text import counted
from bilby_nullstream.io.network import announce_download
from bilby_nullstream.io.public.datasets import DATASETS, RemoteFile, dataset_files

VARIABLE = "BILBY_NULLSTREAM_DATA"
SERVER = "https://raw.githubusercontent.com"
TIMING_RELEASES = ("epta-dr2", "ng15", "ppta-dr3")
CATALOGUES = ("2mass-galaxies", "50mpc-galaxies")
_TIMEOUT = (10, 60)  # seconds to connect, and between bytes
# A busy server is asked again after the wait that it names, or else after these, in seconds.
# pooch's own retries would neither heed that wait nor give up at once on a missing file.
_BUSY, _WAITS = (429, 502, 503, 504), (0, 4, 8, 16, 32, 64)


def address(entry: RemoteFile, mirror: str | None = None) -> str:
    """Where a file is downloaded from."""
    return f"{(mirror or SERVER).rstrip('/')}/{entry.repository}/{entry.commit}/{quote(entry.path)}"


def fetch(
    name: str, folder: PathLike | None = None, *, mirror: str | None = None, progress: bool = False
) -> Path:
    """Make sure that a public data set is on disk, and return its folder.

    Files in the folder that ``BILBY_NULLSTREAM_DATA`` names are used first. The others are
    downloaded from pinned commits and checked, unless ``BILBY_NULLSTREAM_OFFLINE`` is set.

    Parameters
    ----------
    name : str
        Timing data: ``epta-dr2``, ``ng15``, ``ppta-dr3``, ``mdc2``, ``mdc2-1b`` or
        ``ng15-sample``. Galaxies: ``2mass-galaxies`` or ``50mpc-galaxies``. Candidates:
        ``ng15-targets``. The paper's arrays: ``dr1-arrays``.
    folder : str or path, optional
        The set's own folder goes into this one. By default that is ``BILBY_NULLSTREAM_DATA``, or
        the user's cache if that is not set or is read-only.
    mirror : str, optional
        A server to use in place of GitHub, with its layout: REPOSITORY/COMMIT/PATH.
    progress : bool
        Show a progress bar.

    Returns
    -------
    pathlib.Path
        The set's folder.
    """
    wanted = dataset_files(name)
    root = data_root(name, folder)
    missing = [entry for entry in wanted if not _is_present(entry, root)]
    for parent in {(root / entry.file).parent for entry in missing}:
        writable_folder(parent)
    local = _named_folder()
    remote = [entry for entry in missing if local is None or not _is_present(entry, local)]
    if remote:
        what = f"{counted(len(remote), 'file')} of {name}"
        host = urlsplit(mirror or SERVER).netloc or mirror
        announce_download(f"{what} from {host}", instead=_by_hand(name, remote, root))
    for done, entry in enumerate(
        tqdm(missing, desc=name, unit="file", disable=not (progress and missing))
    ):
        with atomic_path(root / entry.file) as scratch:
            if local is not None and entry not in remote:
                shutil.copyfile(local / entry.file, scratch)
            elif fault := _download(entry, scratch, mirror):
                raise InputError(f"{name}: {fault}. {_by_hand(name, missing[done:], root)}")
    return root / DATASETS[name].folder


def on_disk(given: PathLike, names: Sequence[str], progress: bool = False) -> PathLike:
    """The path itself, unless nothing is there and it is one of these sets' names or folders."""
    for name in names:
        if os.fspath(given) in (name, DATASETS[name].folder) and not os.path.lexists(given):
            return fetch(name, progress=progress)
    return given


def data_root(name: str, folder: PathLike | None = None) -> Path:
    """The folder below which this data set is, or would be put."""
    import pooch  # slow to import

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
        is_same = entry.is_content_of(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if not is_same:
        raise InputError(f"{path}: differs from the published file; move it away and fetch again")
    return True


def _download(entry: RemoteFile, target: Path, mirror: str | None) -> str | None:
    """Download one file, and return what went wrong, if anything."""
    import pooch
    import requests  # slow to import

    url = address(entry, mirror)
    for wait in (*_WAITS, None):
        try:
            pooch.HTTPDownloader(chunk_size=1 << 16, timeout=_TIMEOUT)(url, target, None)
            break
        except (requests.ConnectionError, requests.Timeout):
            return f"cannot reach {url}"
        except requests.RequestException as error:
            if (answer := error.response) is None:
                return f"cannot download {url}: {error}"
            if answer.status_code not in _BUSY or wait is None:
                return f"{url} answered with status {answer.status_code}"
            named = answer.headers.get("Retry-After", "")
            time.sleep(int(named) if named.isdecimal() else wait)
    if not entry.is_content_of(target):
        return f"the download of {url} {'has the wrong checksum' if entry.checksum else 'is empty'}"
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
