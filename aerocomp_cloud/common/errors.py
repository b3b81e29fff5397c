"""The errors that reach users without a traceback. Their messages never hold a credential."""

from collections.abc import Iterator
from contextlib import contextmanager

from aerocomp_cloud.common.redaction import conceal


class ConcealingError(Exception):
    def __init__(self, *parts: object) -> None:
        super().__init__(*(conceal(part) if isinstance(part, str) else part for part in parts))


class InputError(ConcealingError, ValueError):
    """A mistake in a file, recipe or argument. The message names the file, the place and the cause."""


class BusyServerError(InputError):
    """A web server failed to give one file, and may give it a moment later."""


class RunError(ConcealingError, RuntimeError):
    """Work that failed although its input was sound, such as tiles that kept failing."""


@contextmanager
def naming(place: str, *others: str) -> Iterator[None]:
    """Start an `InputError`'s message with the place, unless it starts with that or one of the others."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((place, *others)):
            raise
        raise type(error)(f"{place}: {error}") from None
