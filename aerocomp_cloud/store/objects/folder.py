"""A folder on disk or in a bucket, with whole-object writes and patience for a store that is away."""

import gzip
import json
import logging
import os
import posixpath
import random
import shutil
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from http import HTTPStatus
from itertools import count, islice
from pathlib import Path
from typing import Any, ParamSpec, Self, TypeVar

from fsspec import AbstractFileSystem

from aerocomp_cloud.common.errors import BusyServerError, ConcealingError, InputError, RunError
from aerocomp_cloud.common.faults import answered, is_absent, is_denied, is_passing, web_status
from aerocomp_cloud.common.files import Location, absolute, filesystem, identity, redact
from aerocomp_cloud.common.redaction import conceal

P = ParamSpec("P")
T = TypeVar("T")
Item = TypeVar("Item")

FIRST_CONTACT_SECONDS = 60.0
BUSY_SERVER_SECONDS = 10.0
"""For one file of a web server, which then costs only itself."""

_patience = ContextVar("patience", default=float("inf"))
_is_retried_outside = ContextVar("is_retried_outside", default=False)
_log = logging.getLogger(__name__)


class StorageAwayError(ConcealingError, RuntimeError):
    """Storage stayed unreachable for longer than our patience."""


def patiently(function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Call an idempotent function, again and again with back-off while storage is unreachable.

    Whatever the client raises, a denial becomes `PermissionError` and an absence `FileNotFoundError`.
    """
    for attempt in count():
        try:
            return function(*args, **kwargs)
        except Exception as error:
            if not is_passing(error):
                _raise_plainly(error)
                raise
            cause, is_busy = conceal(str(error)), isinstance(error, BusyServerError)
        if _is_retried_outside.get():  # Plainly, or a caller might take adlfs's outage for an absence.
            raise ConnectionError(cause)
        if attempt == 0:
            longest = BUSY_SERVER_SECONDS if is_busy else _patience.get()
            patience = min(float(os.environ.get("AEROCOMP_STORAGE_PATIENCE", 600)), longest)
            deadline, pause = time.monotonic() + patience, 0.25
            continue
        if time.monotonic() >= deadline:
            break
        if attempt == 1:
            _log.warning("Waiting for storage: %s", cause)
        time.sleep(random.uniform(0, pause))
        pause = min(2 * pause, 10)
    # Raised without a cause, so that an outer call does not wait all over again.
    if is_busy:
        raise InputError(cause)
    raise StorageAwayError(f"storage was unreachable for {patience:g} s: {cause}")


def patiently_as_a_whole(steps: Callable[[], T]) -> T:
    """As `patiently`, but after an outage all steps are repeated, not only the request that met it."""

    def attempt() -> T:
        token = _is_retried_outside.set(True)
        try:
            return steps()
        finally:
            _is_retried_outside.reset(token)

    return patiently(attempt)


def _raise_plainly(error: Exception) -> None:
    """If it is a client's own form of a refusal, whose text and causes may quote credentials."""
    for kind, is_kind in ((PermissionError, is_denied), (FileNotFoundError, is_absent)):
        if is_kind(error) and not isinstance(error, kind):
            raise kind(conceal(str(error))) from None
    if web_status(error) and not isinstance(error, OSError):
        raise InputError(f"the server answered with HTTP status {error}") from None


@contextmanager
def reaching(folder: "Folder") -> Iterator[None]:
    """For the first request to a place, when no answer more likely means a wrong address than an outage."""
    token = _patience.set(FIRST_CONTACT_SECONDS)
    try:
        yield
    except StorageAwayError as error:
        raise RunError(f"{folder}: {error}") from error
    except Exception as error:
        if is_denied(error):
            raise InputError(f"{folder}: access denied ({error})") from None
        if type(error).__name__ == "ParamValidationError":
            raise InputError(f"{folder}: not a valid bucket name") from None
        raise
    finally:
        _patience.reset(token)


class DamagedStoreError(InputError):
    """An object is not what was written. Unlike other bad input, it fails only the tasks that read it."""


@contextmanager
def naming_damage(place: "Folder") -> Iterator[None]:
    """For reading a store that another program saved, which only its codecs check. They name no place."""
    try:
        yield
    except (RuntimeError, gzip.BadGzipFile, EOFError, zlib.error) as error:
        if isinstance(error, RuntimeError) and "decompression" not in str(error):  # As zstd and Blosc say it.
            raise
        advice = "copy the store again, or delete it and repeat the command that wrote it"
        raise DamagedStoreError(f"{place}: a chunk is damaged ({error}); {advice}") from None


class Folder:
    """Named objects under one URL. An object is either whole or absent. ``str()`` hides credentials."""

    def __init__(self, url: "Location | Folder") -> None:
        self.url: str = url.url if isinstance(url, Folder) else absolute(url).rstrip("/") or "/"

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.url}/{name}")

    def __str__(self) -> str:
        return redact(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_listable(self) -> bool:
        """A web server gives a folder's page, which may be any page, and a request for each subfolder."""
        return not self.url.startswith(("http://", "https://"))

    @property
    def parent(self) -> "Folder":
        return Folder(self.url.rpartition("/")[0] or "/")

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    def resolved(self) -> "Folder":
        """The place that any links lead to."""
        return Folder(os.path.realpath(self.url) if self.is_local else self.url)

    def is_same(self, other: "Folder") -> bool:
        """Whether two names are those of one place, however they are spelt."""
        return identity(self.url) == identity(other.url)

    def each(self, function: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
        """Concurrently on object storage, where a request is mostly waiting. Few items are held at once."""
        if self.is_local:
            return [function(item) for item in items]
        waiting, results = iter(items), list[T]()
        with ThreadPoolExecutor(16) as pool:
            while some := list(islice(waiting, 64)):
                results += pool.map(function, some)
        return results

    def _locate(self, name: str = "") -> tuple[AbstractFileSystem, str]:
        fs, path = filesystem(self.url)
        return fs, f"{path}/{name}" if name else path

    def read(self, name: str) -> bytes | None:
        """An object's bytes, or None if it is absent."""
        try:
            if self.is_local:
                return patiently(Path(self.url, name).read_bytes)
            fs, path = self._locate(name)
            return patiently(fs.cat_file, path)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def fetch(self, ranges: Sequence[tuple[str, int, int]]) -> list[bytes | None]:
        """Byte ranges (name, start, end), concurrently, as far as the objects reach. None for absent ones."""
        fs, path = self._locate()

        def fetch() -> list[bytes | None]:
            names, starts, ends = map(list, zip(*ranges, strict=True))
            options = {"batch_size": 32} if fs.async_impl else {}
            parts = fs.cat_ranges([f"{path}/{name}" for name in names], starts, ends, **options)
            for part in parts:
                if isinstance(part, BaseException) and not (
                    is_absent(part) or answered(part, HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE)
                ):
                    raise part
            return [None if isinstance(part, BaseException) else part for part in parts]

        return patiently(fetch) if ranges else []

    def stamp(self, name: str) -> str:
        """It changes whenever an object does, and costs no reading."""
        fs, path = self._locate(name)
        try:
            return str(patiently(fs.info, path))
        except FileNotFoundError:
            return ""

    def write(self, name: str, data: bytes | memoryview) -> None:
        if self.is_local:
            _write_local(f"{self.url}/{name}", data)
        else:
            fs, path = self._locate(name)
            patiently(fs.pipe_file, path, bytes(data))

    def create(self, name: str, data: bytes) -> bool:
        """As `write`, but an S3 server that can do so refuses to replace an object, and this is False."""
        if self.url.startswith(("s3://", "s3a://")):
            fs, path = self._locate(name)
            try:
                patiently(fs.pipe_file, path, data, mode="create")
                return True
            except OSError as error:
                if answered(error, HTTPStatus.PRECONDITION_FAILED, HTTPStatus.CONFLICT):
                    return False
                if not answered(error, HTTPStatus.NOT_IMPLEMENTED):
                    raise
        self.write(name, data)
        return True

    def read_json(self, name: str) -> Any:
        """None if the object is absent, or was left unreadable by a loss of power."""
        with suppress(ValueError):
            return json.loads(self.read(name) or b"null")
        return None

    def write_json(self, name: str, value: Any) -> None:
        self.write(name, json.dumps(value, separators=(",", ":")).encode())

    def sizes(self) -> dict[str, int]:
        """The size of each object and subfolder directly in this folder, by name."""
        fs, path = self._locate()
        try:
            entries = patiently(fs.ls, path, detail=True)
        except (FileNotFoundError, NotADirectoryError):
            return {}
        found = {entry["name"].rstrip("/"): entry.get("size") or 0 for entry in entries}
        named = {name.rsplit("/", 1)[-1]: size for name, size in found.items() if name != path}
        return {name: size for name, size in named.items() if not name.startswith(".")}

    def names(self) -> set[str]:
        """The objects and subfolders directly in this folder. One listing serves many markers."""
        return set(self.sizes())

    def walk(self) -> dict[str, int]:
        """The size of every object under this folder, by its name in it."""
        if self.is_local:
            return dict(_walk_local(self.url, ""))
        fs, path = self._locate()
        try:
            found = patiently(fs.find, path, detail=True)
        except FileNotFoundError:
            return {}
        inside = (name for name in found if name.startswith(f"{path}/") and not name.endswith("/"))
        return {name[len(path) + 1 :]: found[name].get("size") or 0 for name in inside}

    def move(self, source: str, target: str) -> None:
        """Rename an object. A bucket only copies it, and the caller deletes the source."""
        fs, path = self._locate()
        if self.is_local:
            os.makedirs(posixpath.dirname(f"{path}/{target}"), exist_ok=True)
            os.replace(f"{path}/{source}", f"{path}/{target}")
        elif "abfs" in fs.protocol:  # Azure copies in the background, and adlfs does not ask how that ended.
            self.write(target, patiently(fs.cat_file, f"{path}/{source}"))
        else:
            patiently(fs.cp_file, f"{path}/{source}", f"{path}/{target}")

    def delete(self, names: Sequence[str]) -> None:
        """Delete exactly these objects, and on disk the folders that this empties. They need not exist.

        It takes a request for each, whose answer confirms it. A bulk delete would take brackets and stars for
        patterns, and s3fs drops its refusals.
        """
        fs, path = self._locate()

        def delete(name: str) -> None:
            with suppress(FileNotFoundError, NotADirectoryError):
                patiently(fs.rm_file, f"{path}/{name}")

        self.each(delete, names)
        if self.is_local:
            for folder in sorted({one for name in names for one in Path(name).parents}, reverse=True):
                Folder(Path(path, folder)).prune()

    def remove(self, name: str = "") -> None:
        """Delete a subfolder, or the whole folder, with all that it holds. It need not exist."""
        place = self / name if name else self
        if not self.is_local:
            place.delete(list(place.walk()))
        elif os.path.isdir(place.url) and not os.path.islink(place.url):
            # A worker of a killed run may still be dropping a last object into it.
            shutil.rmtree(place.url, ignore_errors=True)
            if os.path.exists(place.url):
                shutil.rmtree(place.url)
        else:
            Path(place.url).unlink(missing_ok=True)

    def prune(self) -> None:
        """Delete this folder if it holds nothing at all. A bucket has no empty folders."""
        if self.is_local:
            with suppress(OSError):
                os.rmdir(self.url)


def _walk_local(folder: str, prefix: str) -> Iterator[tuple[str, int]]:
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _walk_local(entry.path, f"{prefix}{entry.name}/")
            else:
                with suppress(FileNotFoundError):
                    yield prefix + entry.name, entry.stat().st_size


def _write_local(path: str, data: bytes | memoryview) -> None:
    """Under another name first, so that no reader meets half an object."""
    folder, name = os.path.split(path)
    draft = f"{folder}/.{name}.{uuid.uuid4().hex}.partial"
    os.makedirs(folder, exist_ok=True)
    try:
        with open(draft, "wb") as file:
            file.write(data)
        os.replace(draft, path)
    except BaseException:
        Path(draft).unlink(missing_ok=True)
        raise
