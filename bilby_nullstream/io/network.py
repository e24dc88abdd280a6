"""The one gate to the network: a download is announced first, and one setting forbids it."""

import os
import sys

from bilby_nullstream._errors import InputError

OFFLINE_VARIABLE = "BILBY_NULLSTREAM_OFFLINE"


def is_offline() -> bool:
    """Whether the user has forbidden the network."""
    return os.environ.get(OFFLINE_VARIABLE, "").strip().lower() not in ("", "0", "false", "no")


def announce_download(what: str, instead: str = "") -> None:
    """Say on standard error what is about to be downloaded, or refuse if that is forbidden.

    Parameters
    ----------
    what : str
        What is wanted, and from where: ``"25 files of epta_dr2 from github.com"``.
    instead : str, optional
        How to do without the download, for the refusal.
    """
    if is_offline():
        advice = f"; {instead}" if instead else ""
        raise InputError(f"{OFFLINE_VARIABLE} is set, which forbids downloading {what}{advice}")
    print(f"downloading {what} ({OFFLINE_VARIABLE}=1 forbids this)", file=sys.stderr, flush=True)
