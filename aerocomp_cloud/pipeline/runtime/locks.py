"""Locks among the processes of one machine. The system lifts them when their holder dies."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

SECONDS_TO_COMPILE = 180.0
_SECONDS_IN_SILENCE = 5.0
_log = logging.getLogger(__name__)


@contextmanager
def first_to_lock(path: str) -> Iterator[bool]:
    """Lock an existing path. Gives False if another process has it.

    Where the system or the filesystem has no such locks, every caller is the first.
    """
    first = True
    with ExitStack() as stack:
        try:
            import fcntl

            descriptor = os.open(path, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (ImportError, OSError) as error:
            first = not isinstance(error, BlockingIOError)
        yield first


@contextmanager
def compiling() -> Iterator[None]:
    """Let one process fill a kernel cache while its other users wait. They do not wait for ever."""
    from aerocomp_cloud.common.jit import cache_folder

    folder, began, said = str(cache_folder()), time.monotonic(), False
    with first_to_lock(folder) as first:
        if first:
            yield
            return
    while (waited := time.monotonic() - began) < SECONDS_TO_COMPILE:
        with first_to_lock(folder) as free:
            if free:
                break
        if waited > _SECONDS_IN_SILENCE and not said:
            said = True
            _log.warning(
                "Waiting up to %g s for another process that is compiling kernels in %s.",
                SECONDS_TO_COMPILE,
                folder,
            )
        time.sleep(0.1)
    yield
