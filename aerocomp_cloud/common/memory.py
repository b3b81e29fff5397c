"""Settings of the C allocator for tasks that stream through large arrays."""

import ctypes
import platform
from functools import cache

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8


@cache
def reuse_freed_memory() -> None:
    """Have glibc keep up to 128 MiB of freed memory for the next array, instead of mapping fresh pages.

    Dask starts its workers with the opposite setting, under which page faults take half of ingest's time.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        for option, mebibytes in ((_M_TRIM_THRESHOLD, 128), (_M_TOP_PAD, 64), (_M_MMAP_THRESHOLD, 32)):
            mallopt(option, mebibytes * 2**20)
        mallopt(_M_ARENA_MAX, 1)  # Or each thread that waits for a bucket keeps as much in a heap of its own.


def release_freed_memory() -> None:
    """Give back the free pages amid glibc's heaps, which it would otherwise keep."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
