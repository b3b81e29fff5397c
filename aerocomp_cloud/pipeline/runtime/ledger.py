"""The record of a run in its output folder, and the rule that one driver at a time may write there."""

import json
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import environ
from pathlib import Path
from typing import Any

from aerocomp_cloud import __version__
from aerocomp_cloud.common.errors import InputError, RunError
from aerocomp_cloud.common.files import identity
from aerocomp_cloud.pipeline.runtime.locks import first_to_lock
from aerocomp_cloud.store.commit.metadata import FORMAT_VERSION, as_json, damaged
from aerocomp_cloud.store.commit.revision import remove_store
from aerocomp_cloud.store.layout import RECORD, REPORT, WORK
from aerocomp_cloud.store.objects.checksums import fingerprint, signed, unsigned
from aerocomp_cloud.store.objects.folder import Folder
from aerocomp_cloud.store.objects.work import Work
from aerocomp_cloud.store.stac import COLLECTION, item_name

STAGES = ("ingest", "retrieve", "reduce")
ACTIVITY = "activity.json"
_SECONDS_BETWEEN_CHECKS = 2.0


class Ledger:
    """What each stage was asked to do, how far it got, and what it wrote. The stores say what is finished."""

    def __init__(self, output: Folder) -> None:
        self.output = output
        content = output.read(RECORD)
        self.exists = content is not None
        self.stages: dict[str, dict[str, Any]] = {} if content is None else self._parse(content)

    def _parse(self, content: bytes) -> dict[str, dict[str, Any]]:
        with suppress(ValueError, TypeError, KeyError):
            record = json.loads(content)
            if record["format_version"] == 1 or signed(content) == content:
                return record["stages"]
        raise damaged(self.output, f"{RECORD} is damaged (it does not match its checksum)")

    def __getitem__(self, stage: str) -> dict[str, Any]:
        return self.stages.get(stage, {})

    def work(self, stage: str) -> Work:
        return Work(self.output / WORK / stage)

    def update(self, stage: str, **entries: Any) -> None:
        """Record entries of a stage. None removes one."""
        merged = {key: value for key, value in (self[stage] | entries).items() if value is not None}
        if merged != self[stage] or not self.exists:
            self.stages[stage] = merged
            record = {"format_version": FORMAT_VERSION, "code_version": __version__, "stages": self.stages}
            self.output.write(RECORD, signed(as_json(unsigned(record))))
            self.exists = True

    def tidy(self) -> None:
        remove_if_empty(self.output / WORK)

    @property
    def cubes(self) -> list[str]:
        """The cubes that the run has begun, and not deleted since."""
        record = self["reduce"]
        return sorted({name for key in ("stores", "spread_stores", "owned") for name in record.get(key, ())})

    def keep_only(self, cubes: list[str]) -> None:
        """Delete the run's other cubes."""
        for name in sorted(set(self.cubes) - set(cubes)):
            remove_store(self.output / name)
            self.output.delete([item_name(name)])
        self.update("reduce", owned=None)

    def abandon(self) -> None:
        """Delete all that the run wrote, its record last. Nothing else in the folder is touched."""
        self.output.delete([REPORT, COLLECTION] if self["reduce"] else [])
        self.keep_only([])
        remove_store(self.output / "l2.zarr")
        self.output.remove(WORK)
        self.output.delete([RECORD])


class Claim:
    """A driver's hold on an output.

    On one machine a lock refuses the second driver. Across machines nothing can tell a dead driver from a
    slow one without waiting, so the newer driver takes over, and the older stops when it next looks.
    """

    def __init__(self, output: Folder) -> None:
        self.work, self.token, self.checked = output / WORK, uuid.uuid4().hex, 0.0

    def take(self) -> None:
        self.work.write_json("driver.json", {"token": self.token})

    def is_free(self) -> bool:
        return self.work.read("driver.json") is None

    def is_held(self) -> bool:
        return self.work.read_json("driver.json") == {"token": self.token}

    def check(self, at_once: bool = True) -> None:
        if at_once or time.monotonic() - self.checked > _SECONDS_BETWEEN_CHECKS:
            if not self.is_held():
                raise RunError("another driver has taken over this output, and carries on with the work")
            self.checked = time.monotonic()

    def tell(self, activity: dict[str, Any]) -> None:
        """Leave word of the driver's progress for `status`."""
        Work(self.work).write_json(ACTIVITY, activity)

    def release(self) -> None:
        if self.is_held():
            self.work.delete([ACTIVITY, "driver.json"])
            remove_if_empty(self.work)


def remove_if_empty(folder: Folder) -> None:
    """For folders of staged work, whose hidden files are the drafts of killed writers."""
    if folder.is_local and not folder.names():
        folder.remove()


@contextmanager
def locked(output: Folder) -> Iterator[None]:
    """Refuse to go on if another process of this machine is writing to the output."""
    path = Path(output.url)
    if not output.is_local:
        place = fingerprint(identity(output.url), environ.get("AWS_ENDPOINT_URL"))
        path = Path(tempfile.gettempdir(), f"aerocomp-{place}")
    is_new = not path.exists()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{output}: cannot be the output folder: {cause}") from None
    with first_to_lock(str(path)) as first:
        if not first:
            raise InputError(f"{output}: another aerocomp is running on this output; wait for it or stop it")
        try:
            yield
        finally:
            if is_new or not output.is_local:
                with suppress(OSError):
                    path.rmdir()
