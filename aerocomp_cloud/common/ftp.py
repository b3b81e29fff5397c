"""fsspec's FTP client, made fit for large files: its own aborts a transfer after every block."""

import ftplib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any

from fsspec.implementations.ftp import FTPFileSystem
from fsspec.spec import AbstractBufferedFile

from aerocomp_cloud.common.servers import login_for


class FtpArchive(FTPFileSystem):
    """One connection, made when it is first needed."""

    @cached_property
    def ftp(self) -> Any:
        if not self.cred[0] and (login := login_for(self.host)):
            self.cred: tuple[str, ...] = (*login, "")
        with self.plain_errors(PermissionError):
            super()._connect()
            if self.tls is True:
                self.ftp.prot_p()
        return self.ftp

    def hang_up(self) -> None:
        if connection := self.__dict__.pop("ftp", None):
            connection.close()

    _connect = __del__ = hang_up

    @contextmanager
    def plain_errors(self, refusal: type[OSError]) -> Iterator[None]:
        """A reply of 4xx, such as for too many connections, is worth waiting for. One of 5xx is final."""
        try:
            yield
        except ftplib.all_errors as error:
            self.hang_up()
            if isinstance(error, OSError):
                raise
            kind = refusal if isinstance(error, ftplib.error_perm) else ConnectionError
            raise kind(f"{self.host}: {str(error) or 'the connection was closed'}") from None

    def ls(self, path: str, detail: bool = True, **options: Any) -> Any:
        with self.plain_errors(FileNotFoundError):
            # fsspec would take a busy server for an absent folder, and `find` would pass over it.
            if (path := self._strip_protocol(path)) not in self.dircache:
                self.ftp.cwd(path)
                self.ftp.cwd("/")
            return super().ls(path, detail, **options)

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        """Without listing the file's folder, where the server allows."""
        path = self._strip_protocol(path)
        with self.plain_errors(FileNotFoundError):
            with suppress(ftplib.error_perm):
                self.ftp.voidcmd("TYPE I")
                size, time = self.ftp.size(path), self.ftp.voidcmd(f"MDTM {path}")[4:]
                return {"name": path, "type": "file", "size": size, "modify": time}
            return super().info(path)

    def _open(self, path: str, mode: str = "rb", block_size: int | None = None, **options: Any) -> Any:
        if mode != "rb":
            return super()._open(path, mode, block_size, **options)
        return _Download(self, path, block_size=block_size, cache_type=options.get("cache_type", "readahead"))


class _Download(AbstractBufferedFile):
    """One transfer goes on for as long as the file is read in order."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._transfer, self._at = ExitStack(), -1
        super().__init__(*arguments, **options)

    def _fetch_range(self, start: int, end: int) -> bytes:
        wanted = min(end, self.size) - start
        if wanted <= 0:
            return b""
        with self.fs.plain_errors(PermissionError):
            if start != self._at:
                self._transfer.close()
                self.fs.ftp.voidcmd("TYPE I")
                self._transfer.callback(self.fs.hang_up)
                channel = self.fs.ftp.transfercmd(f"RETR {self.path}", start or None)
                self._transfer.enter_context(channel)
                self._stream = self._transfer.enter_context(channel.makefile("rb"))
            data = self._stream.read(wanted)
        self._at = start + len(data)
        if len(data) < wanted:
            raise ConnectionError(f"{self.fs.host}: the transfer of {self.path} was cut short")
        return data

    def close(self) -> None:
        self._transfer.close()
        super().close()
