"""The one way to files: paths and fsspec URLs, folders and globs, compression, and hidden credentials."""

import bz2
import gzip
import io
import lzma
import os
import posixpath
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from os import PathLike, fspath
from typing import IO, Any

import fsspec
from fsspec import AbstractFileSystem

from aerocomp_cloud.common.errors import BusyServerError, InputError
from aerocomp_cloud.common.faults import is_absent, is_denied, is_passing, web_status
from aerocomp_cloud.common.ftp import FtpArchive
from aerocomp_cloud.common.redaction import redact as redact
from aerocomp_cloud.common.redaction import remember
from aerocomp_cloud.common.servers import WEB, is_page, linked_files, serves_ranges, web_session
from aerocomp_cloud.common.sparse_copy import BLOCK_BYTES, SparseCopy

Location = str | PathLike[str]

ABSENT = ("no such file or folder", "no files there")
"""How the message ends for an input that is not there."""
MAX_UNPACKED_BYTES = 32 * 2**30
_OBJECT_STORES = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss", "adl")
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs", "az": "azure", "abfs": "azure"}
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile, tarfile.TarError)
_MEMBER = re.compile(r"(zip|tar)://([^*]+?)::(.+)", re.DOTALL)
_downloads: ContextVar[tuple[ExitStack, dict[str, IO[bytes]]] | None] = ContextVar("downloads", default=None)


def base_name(url: Location) -> str:
    """The last part of a path or URL; for a file in an archive, of its name there."""
    return redact(url).split("::")[0].rstrip("/").rsplit("/", 1)[-1]


def filesystem(url: Location, **options: Any) -> tuple[AbstractFileSystem, str]:
    """The filesystem of a path or URL, and the path within it."""
    url = fspath(url)
    remember(url)
    protocol = url.partition("://")[0]
    if protocol in _OBJECT_STORES:
        # A cached listing hides what other workers have written since.
        options = {"use_listings_cache": False, **options}
    if protocol in ("s3", "s3a"):
        # Otherwise s3fs asks for each object's size before it reads it.
        options = {"max_concurrency": 1, **options}
    if url.startswith(WEB):
        options = {"get_client": web_session, **options}
    try:
        if protocol == "ftp":
            options = FtpArchive._get_kwargs_from_urls(url) | options
            return FtpArchive(**options), FtpArchive._strip_protocol(url)
        return fsspec.core.url_to_fs(url, **options)
    except ImportError as error:
        advice = f"pip install 'aerocomp-cloud[{_EXTRAS[protocol]}]'" if protocol in _EXTRAS else error
        raise InputError(f"{url}: {protocol}:// needs another package: {advice}") from None
    except ValueError as error:
        raise InputError(f"{url}: {error}") from None


def absolute(url: Location) -> str:
    """The same place, named so that it does not depend on the working directory."""
    url = fspath(url)
    return url if "://" in url and not url.startswith("file://") else filesystem(url)[1]


def identity(url: Location) -> tuple[Any, ...]:
    """Equal for all names of one place: through links, mounts, other spellings or another protocol's name."""
    place = absolute(url)
    if "://" in place:
        fs, path = filesystem(place)
        return fs.protocol, getattr(fs, "account_name", None), posixpath.normpath(path)
    place = os.path.realpath(place)
    try:
        found = os.stat(place)
    except OSError:
        return (place,)
    return found.st_dev, found.st_ino


def file_info(url: str) -> dict[str, Any]:
    """What its storage knows of a file, such as its size."""
    with _explained(url):
        fs, path = filesystem(url)
        return fs.info(path)


def expand(url: Location) -> list[str]:
    """The files that a path, folder, glob or URL names, sorted. Hidden files in folders are left out."""
    url = fspath(url)
    if _MEMBER.fullmatch(url):
        return [url]
    with _explained(url):
        fs, path = filesystem(url)
        is_web = url.startswith(WEB)
        is_pattern = re.search(r"[*?\[]", path.partition("?")[0] if is_web else path)
        if is_web and not is_pattern:
            return _web_files(fs, url)
        if fs.isfile(path):
            return [absolute(url)]
        if fs.isdir(path):
            paths = _visible_files(fs, path)
        elif is_pattern:
            paths = []
            for name, info in fs.glob(path, detail=True).items():
                if is_web and re.search(r"/[?#]", name):  # Such links only sort a page, or point into it.
                    continue
                if info["type"] == "directory":
                    paths += _visible_files(fs, name)
                elif not name.endswith("/"):
                    paths.append(name)
        else:
            fs.info(path)  # Raises the real cause: absent, forbidden or unreachable.
            return [absolute(url)]
    if not paths:
        raise InputError(f"{url}: {ABSENT[1]}")
    return sorted({_like(url, fs, path, name) for name in paths})


def _web_files(fs: AbstractFileSystem, url: str) -> list[str]:
    """A page without files may be a form to log in with, so they are not said to be absent."""
    is_folder = url.endswith("/") and "?" not in url
    if not is_folder and (not is_page(fs.info(url)) or "?" in url):
        return [url]
    found = linked_files(fs, url)
    if is_folder and not found:
        raise InputError(f"{url}: its page links to no files below it; the folder is empty, or needs a login")
    return found or [url]


def _visible_files(fs: AbstractFileSystem, folder: str) -> list[str]:
    """Consoles mark a bucket's folders with empty objects."""
    if folder.startswith(WEB):
        return linked_files(fs, folder)
    # An FTP folder that cannot be listed just now is not empty.
    found = fs.find(folder, **({"on_error": "raise"} if isinstance(fs, FtpArchive) else {}))
    top = folder.rstrip("/")
    folders = {top, *(name.rpartition("/")[0] for name in found)}
    names = (name for name in found if name not in folders and not name.endswith(("/", "_$folder$")))
    return [name for name in names if "/." not in name[len(top) :]]


def _like(url: str, fs: AbstractFileSystem, path: str, found: str) -> str:
    """The URL of a file found under ``url``, with the same host and credentials."""
    if "://" not in url or url.startswith("file://") or "://" in found:
        return found
    first, chain, rest = url.partition("::")
    if container := re.match(r"(abfss?|az)://[^/@]+@[^/]+", first):  # The paths found lack the account.
        return f"{container[0]}/{found.partition('/')[2]}{chain}{rest}"
    if server := re.match(r"ftp://[^/]+", first):
        return server[0] + found
    at = first.rfind(path) if path else -1
    return (first[:at] + found if at > 0 else fs.unstrip_protocol(found)) + chain + rest


def members(url: str) -> list[str]:
    """URLs of the files in a zip or tar archive, which `open_file` takes; ``[url]`` for any other file."""
    with open_file(url, unzip=False) as stream:
        head = stream.read(512)
        stream.seek(0)
        if head.startswith(b"PK\x03\x04"):
            kind, names = "zip", _zipped(zipfile.ZipFile(stream))
        elif head[257:262] == b"ustar":
            with tarfile.open(fileobj=stream, mode="r:") as archive:
                kind, names = "tar", [m.name for m in archive if m.isfile() and _is_visible(m.name)]
        else:
            return [url]
    if not names:
        raise InputError(f"{url}: the archive holds no files")
    return [f"{kind}://{name}::{url}" for name in sorted(names)]


def _is_visible(name: str) -> bool:
    return not name.rsplit("/", 1)[-1].startswith(".")


def _zipped(archive: zipfile.ZipFile) -> list[str]:
    return [info.filename for info in archive.infolist() if not info.is_dir() and _is_visible(info.filename)]


@contextmanager
def open_file(url: Location, *, random_access: bool = False, unzip: bool = True) -> Iterator[IO[bytes]]:
    """A file's bytes, decompressed if its content is gzip, bzip2, xz or a zip of one file.

    With ``random_access`` a compressed file is first unpacked to a temporary one, so that seeks are cheap.
    A file that is absent, forbidden or damaged raises `InputError`, also while it is being read.
    """
    url = fspath(url)
    with _explained(url), ExitStack() as stack:
        stream = plain = _open_stored(url, stack, random_access)
        magic = stream.read(6)
        stream.seek(0)
        for signature, decompress in _DECOMPRESSORS.items():
            if magic.startswith(signature):
                stream = stack.enter_context(decompress(stream))
        if unzip and magic.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            names = _zipped(archive)
            if len(names) != 1:
                raise InputError(f"{url}: the archive holds {len(names)} files where one is needed")
            stream = stack.enter_context(_open_zipped(url, archive, names[0]))
        if random_access and (stream is not plain or _MEMBER.fullmatch(url)):
            stream = _unpack(url, stream, stack.enter_context(tempfile.TemporaryFile()))
        yield stream


def _open_stored(url: str, stack: ExitStack, random_access: bool) -> IO[bytes]:
    if not (match := _MEMBER.fullmatch(url)):
        return _open_plain(url, stack, random_access)
    kind, name, outer = match.groups()
    stream = stack.enter_context(open_file(outer, unzip=False))
    if kind == "zip":
        archive = stack.enter_context(zipfile.ZipFile(stream))
        if name in archive.namelist():
            return stack.enter_context(_open_zipped(url, archive, name))
    else:
        tar = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))  # noqa: SIM115
        for member in tar:
            if member.name == name and (content := tar.extractfile(member)):
                return content
    raise InputError(f"{url}: no such file in the archive")


def _open_plain(url: str, stack: ExitStack, random_access: bool) -> IO[bytes]:
    fs, path = filesystem(url)
    if not (fs.async_impl or isinstance(fs, FtpArchive)):
        return stack.enter_context(fs.open(path, "rb"))
    owner, downloads = _downloads.get() or (stack, {})
    if url not in downloads:
        cache = "none" if random_access else "readahead"
        stream = stack.enter_context(fs.open(path, "rb", block_size=BLOCK_BYTES, cache_type=cache))
        if not url.startswith(WEB) or ((stream.size or 0) > BLOCK_BYTES and serves_ranges(fs, path)):
            if random_access:
                return io.BufferedReader(SparseCopy(stream, stack.enter_context(tempfile.TemporaryFile())))
            return stream
        if stream.size:
            stream = stack.enter_context(fs.open(path, "rb", block_size=0, size=stream.size))
        downloads[url] = _unpack(url, stream, owner.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
    return io.BufferedReader(SparseCopy(None, downloads[url]))


@contextmanager
def keeping_downloads() -> Iterator[None]:
    """Within it, a file that a web server gives only whole is fetched once, however often it is opened."""
    with ExitStack() as stack:
        stack.callback(_downloads.reset, _downloads.set((stack, {})))
        yield


def _open_zipped(url: str, archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    try:
        return archive.open(name)
    except RuntimeError as error:  # Encrypted, or packed by a method that Python lacks.
        raise InputError(f"{url}: {error}") from None


def _unpack(url: str, stream: IO[bytes], target: IO[bytes]) -> IO[bytes]:
    room = min(MAX_UNPACKED_BYTES, shutil.disk_usage(tempfile.gettempdir()).free * 9 // 10)
    while chunk := stream.read(2**22):
        target.write(chunk)
        if target.tell() > room:
            raise InputError(f"{url}: unpacks to more than the {room / 2**30:.1f} GiB allowed")
    target.seek(0)
    return target


def plain_size(stream: IO[bytes]) -> int | None:
    """The bytes in a stream of `open_file`, which is left at its end; None if only unpacking would tell."""
    unpacking = (gzip.GzipFile, bz2.BZ2File, lzma.LZMAFile, zipfile.ZipExtFile, tarfile.ExFileObject)
    return None if isinstance(stream, unpacking) else stream.seek(0, 2)


def read_bytes(url: Location, limit: int) -> bytes:
    """The whole of a possibly compressed file, refused if it exceeds ``limit`` bytes."""
    chunks, size = [], 0
    with open_file(url) as stream:
        while chunk := stream.read(min(2**24, limit + 1)):
            chunks.append(chunk)
            size += len(chunk)
            if size > limit:
                raise InputError(f"{url}: larger than the limit of {limit / 2**20:.3g} MiB")
    return b"".join(chunks)


@contextmanager
def _explained(url: str) -> Iterator[None]:
    """Turn the faults of a file into `InputError`. A lost connection passes, since waiting may cure it."""
    try:
        yield
    except (IsADirectoryError, NotADirectoryError):
        raise InputError(f"{url}: not a file") from None
    except Exception as error:
        if is_denied(error):
            raise InputError(f"{url}: permission denied") from None
        if (status := web_status(error)) not in (None, 404, 410):
            kind = BusyServerError if is_passing(error) else InputError
            raise kind(f"{url}: the server answered with HTTP status {status}") from None
        if type(error).__name__ == "ClientPayloadError" and url.startswith(WEB):
            raise BusyServerError(f"{url}: the server's answer was cut short") from None
        if is_absent(error) or status:
            raise InputError(f"{url}: {ABSENT[0]}") from None
        # bz2 reports damage as a bare OSError.
        if isinstance(error, _DAMAGE) or str(error) == "Invalid data stream":
            raise InputError(f"{url}: truncated or corrupt compressed file ({error})") from None
        raise
