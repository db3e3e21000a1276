"""What goes wrong with storage: damage, which is redone, and passing errors, which are waited out."""

import errno
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from tilehdr.errors import TilehdrError
from tilehdr.storage.remote import DISK_FULL

T = TypeVar("T")

# Seconds between tries. They come on top of the few quick retries that storage clients make themselves.
PAUSES = (1, 2, 4, 8, 15, 30)

# s3fs reports "slow down" and "unavailable" as EBUSY, and a server's internal error as EREMOTEIO.
_TRANSIENT_CODES = {"EAGAIN", "EBUSY", "EREMOTEIO", "ESTALE", "ETIMEDOUT", "ENETDOWN", "ENETUNREACH", "EHOSTUNREACH"}
# By name, since botocore and aiohttp are optional and their errors share no base with Python's.
_TRANSIENT_CLASSES = {
    "ConnectionError",
    "TimeoutError",
    "HTTPClientError",
    "ClientConnectionError",
    "ClientPayloadError",
}


class DamagedError(TilehdrError):
    """Stored work was missing, or unreadable and has been discarded. Running its stage again mends it."""


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error, then what it was raised from, and so on."""
    while error is not None:
        yield error
        error = error.__cause__


def is_disk_full(error: BaseException) -> bool:
    return any(_code(cause) in DISK_FULL for cause in causes(error))


def is_transient(error: BaseException) -> bool:
    """Whether the same call may well work in a moment."""
    return any(
        _code(cause) in _TRANSIENT_CODES or any(kind.__name__ in _TRANSIENT_CLASSES for kind in type(cause).__mro__)
        for cause in causes(error)
    )


def retry(call: Callable[..., T], *arguments: object) -> T:
    """Make a call that is safe to repeat, and repeat it after each passing error for about a minute."""
    for pause in PAUSES:
        try:
            return call(*arguments)
        except Exception as error:
            if not is_transient(error):
                raise
        time.sleep(pause)
    return call(*arguments)


def _code(error: BaseException) -> str | None:
    return errno.errorcode.get(error.errno or 0) if isinstance(error, OSError) else None
