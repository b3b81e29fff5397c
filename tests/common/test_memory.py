"""A worker gives back the memory that its tasks have freed."""

import gc
import pickle
import platform
import weakref

import numpy as np
import psutil
import pytest

from aerocomp_cloud.common.memory import release_freed_memory
from aerocomp_cloud.pipeline.runtime import cluster


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is set")
def test_free_pages_between_live_objects_are_given_back():
    # Too small for mappings of their own, and every tenth stays, so the heap cannot shrink at its end.
    blocks = [b"x" * (50_000 + number) for number in range(2000)]
    blocks[:] = blocks[9::10]
    before = psutil.Process().memory_info().rss
    release_freed_memory()
    assert psutil.Process().memory_info().rss < before - 50e6


def leave_a_cycle(size):
    cycle = [np.zeros(size)]
    cycle.append(cycle)
    return weakref.ref(cycle[0])


def test_arrays_that_a_task_leaves_in_a_cycle_are_freed_at_once(monkeypatch):
    monkeypatch.setattr(cluster, "_stop_profiler", lambda: None)
    gc.disable()
    try:
        assert cluster._unpack_and_attempt(pickle.dumps((leave_a_cycle, 10, None)))() is None
    finally:
        gc.enable()
