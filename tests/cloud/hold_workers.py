"""Preloaded into the workers of other hosts: logs what tasks do, and holds them before a write on request."""

import asyncio
import os
import re
import time
from contextlib import suppress
from functools import partialmethod
from pathlib import Path

from distributed import get_worker

from aerocomp_cloud.pipeline.runtime import cluster
from aerocomp_cloud.store.objects.folder import Folder

_running = []


def _note(event, detail=""):
    os.write(1, f"\n@{event} {_running[0]} {detail}\n".encode())


def _is_held(url):
    with suppress(FileNotFoundError):
        return re.match((Path.home() / "hold").read_text(), f"{_running[0]} {url}")


def dask_setup(worker):
    perform = cluster._unpack_and_attempt

    def perform_and_note(*args):
        _running.append(get_worker().get_current_task())
        _note("began")
        try:
            return perform(*args)
        finally:
            _note("ended")
            _running.clear()

    def hold_and_write(self, write, name, data):
        if _is_held(url := f"{self.url}/{name}"):
            _note("held", url)
            while _is_held(url):
                time.sleep(0.1)
        _note("writes", url)
        return write(self, name, data)

    cluster._unpack_and_attempt = perform_and_note
    Folder.write, Folder.create = (
        partialmethod(hold_and_write, one) for one in (Folder.write, Folder.create)
    )


async def dask_teardown(worker):
    """A worker that finds itself dismissed gives its task 30 s. On a busy machine that would be a race."""
    while _running:
        await asyncio.sleep(0.1)
