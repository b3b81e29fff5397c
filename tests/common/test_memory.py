"""A worker gives back the memory that its tasks have freed."""

import platform

import psutil
import pytest

from aerocomp_cloud.common.memory import release_freed_memory


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is set")
def test_free_pages_between_live_objects_are_given_back():
    # Too small for mappings of their own, and every tenth stays, so the heap cannot shrink at its end.
    blocks = [b"x" * (50_000 + number) for number in range(2000)]
    blocks[:] = blocks[9::10]
    before = psutil.Process().memory_info().rss
    release_freed_memory()
    assert psutil.Process().memory_info().rss < before - 50e6
