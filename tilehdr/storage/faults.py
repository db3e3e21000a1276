"""What goes wrong with storage: damage, which is redone, and transient errors, which are waited out."""

import errno
import logging
from collections.abc import Callable, Iterator
from typing import TypeVar

import tenacity

from tilehdr.errors import TilehdrError

T = TypeVar("T")

# By name, since not every system has them all.
_DISK_FULL = ("ENOSPC", "EDQUOT", "EFBIG")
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
    return any(_code(cause) in _DISK_FULL for cause in causes(error))


def is_transient(error: BaseException) -> bool:
    """Whether the same call may well work in a moment."""
    return any(
        _code(cause) in _TRANSIENT_CODES or any(kind.__name__ in _TRANSIENT_CLASSES for kind in type(cause).__mro__)
        for cause in causes(error)
    )


# The waits come on top of the few quick retries that storage clients make themselves.
@tenacity.retry(
    retry=tenacity.retry_if_exception(lambda error: is_transient(error)),
    wait=tenacity.wait_exponential(max=30),
    stop=tenacity.stop_after_attempt(7),
    before_sleep=tenacity.before_sleep_log(logging.getLogger(__name__), logging.DEBUG),
    reraise=True,
)
def retry(call: Callable[..., T], *arguments: object) -> T:
    """Make a call that is safe to repeat, and repeat it after each transient error for about a minute."""
    return call(*arguments)


def _code(error: BaseException) -> str | None:
    return errno.errorcode.get(error.errno or 0) if isinstance(error, OSError) else None
