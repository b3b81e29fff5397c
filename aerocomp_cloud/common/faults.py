"""Whose fault an error is: storage that is away, denies or lacks something, or this machine.

Classes are known by name, because the clients of S3, GCS and Azure that define them are optional.
"""

import errno
from http import HTTPStatus

from aerocomp_cloud.common.errors import BusyServerError, InputError

_PASSING_CODES = {errno.EBUSY, errno.EAGAIN, errno.ESTALE, errno.ENETUNREACH, errno.EHOSTUNREACH}
_MACHINE_CODES = {errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EROFS}
_PASSING_ERRORS = {
    "ConnectionError",
    "TimeoutError",
    "HTTPClientError",
    "IncompleteReadError",
    "ResponseParserError",
    "ClientConnectionError",
    "ClientPayloadError",
    "ServiceRequestError",
    "ServiceResponseError",
    "TransportError",
    "ChecksumError",
}
_DENIALS = {
    "PermissionError",
    "ClientAuthenticationError",
    "RefreshError",
    "NoCredentialsError",
    "PartialCredentialsError",
    "DefaultCredentialsError",
}


def _is_one_of(error: BaseException, names: set[str]) -> bool:
    return any(kind.__name__ in names for kind in type(error).__mro__)


def _http_status(error: BaseException) -> object:
    """botocore has it in ``response``, Azure as ``status_code``, aiohttp ``status``, gcsfs ``code``."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return next(filter(None, (getattr(error, key, None) for key in ("status_code", "status", "code"))), None)


def web_status(error: BaseException | None) -> int | None:
    """The status with which a plain web server refused a request. fsspec raises its own errors from it."""
    if error is None or isinstance(error, InputError):
        return None
    is_answer = _is_one_of(error, {"ClientResponseError"})
    return getattr(error, "status", None) if is_answer else web_status(error.__cause__)


def _behind(error: BaseException) -> BaseException | None:
    """adlfs raises `FileNotFoundError` for outages and denials too, and does not always name the cause."""
    is_disguise = isinstance(error, FileNotFoundError) and hasattr(error.__context__, "status_code")
    return error.__context__ if is_disguise else error.__cause__


def is_passing(error: BaseException | None) -> bool:
    """Whether storage is unreachable or busy, so that waiting may cure it."""
    if error is None or isinstance(error, InputError):
        return isinstance(error, BusyServerError)
    return (
        _is_one_of(error, _PASSING_ERRORS)
        or getattr(error, "errno", None) in _PASSING_CODES
        or _http_status(error) in (408, 429, 500, 502, 503, 504)
        or is_passing(_behind(error))
    )


def is_denied(error: BaseException | None) -> bool:
    """Whether storage refuses these credentials."""
    if error is None or isinstance(error, InputError) or is_passing(error):
        return False
    return (
        _is_one_of(error, _DENIALS)
        or _http_status(error) in (401, 403)
        or (type(error) is OSError and str(error).startswith("Forbidden"))  # gcsfs, for 403.
        or is_denied(_behind(error))
    )


def is_absent(error: BaseException) -> bool:
    """Whether there is no such object."""
    if is_passing(error) or is_denied(error):
        return False
    return _is_one_of(error, {"FileNotFoundError", "ResourceNotFoundError"}) or _http_status(error) == 404


def answered(error: BaseException | None, *statuses: HTTPStatus) -> bool:
    """Whether a server answered with one of these."""
    return error is not None and (_http_status(error) in statuses or answered(error.__cause__, *statuses))


def is_the_machines(error: BaseException | None) -> bool:
    """Whether this machine has run out of something, or lacks a package, whatever the input."""
    if error is None:
        return False
    return (
        isinstance(error, MemoryError | ImportError)
        or getattr(error, "errno", None) in _MACHINE_CODES
        or is_the_machines(error.__cause__)
    )
