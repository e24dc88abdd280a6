"""When glibc gives freed memory back to the system. With other C libraries these do nothing."""

import ctypes
import os
import platform

_LIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_REUSED, _FIRST_REUSED = 32 << 20, 128 << 10  # bytes, between which glibc adapts by itself


def return_freed_memory() -> None:
    """glibc keeps what a thread has freed, and serves the next stage's arrays from elsewhere."""
    if _LIBC:
        _LIBC.malloc_trim(0)


def reuse_freed_memory(reuse: bool) -> None:
    """Undo or restore the setting by which Dask's workers fault in every new array's pages."""
    given = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if _LIBC and given.isdecimal():
        _LIBC.mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED if reuse else _FIRST_REUSED)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_REUSED if reuse else int(given))
