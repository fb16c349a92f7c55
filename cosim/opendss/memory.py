"""Keep freed memory in the process, where the next solve or chunk wants it again."""

import ctypes
import os
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """Where glibc hands it back at once, as Dask asks, a third of the time goes on page faults."""
    with suppress(AttributeError, ValueError, OSError):  # any other C library
        if os.confstr("CS_GNU_LIBC_VERSION"):
            for option, size in ((_M_TRIM_THRESHOLD, 2**27), (_M_MMAP_THRESHOLD, 2**25)):
                ctypes.CDLL(None).mallopt(option, size)
