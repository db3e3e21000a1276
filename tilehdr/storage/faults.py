"""What goes wrong with storage: damage, which is redone, and transient errors, which are waited out."""

import errno
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import tenacity

from tilehdr.errors import TilehdrError

T = TypeVar("T")

# By name, since not every system has them all.
_DISK_FULL = ("ENOSPC", "EDQUOT", "EFBIG")
_TRANSIENT_CODES = {"EAGAIN", "EBUSY", "EREMOTEIO", "ESTALE", "ETIMEDOUT", "ENETDOWN", "ENETUNREACH", "EHOSTUNREACH"}
# By name, since botocore and aiohttp are optional and their errors share no base with Python's.
_TRANSIENT_CLASSES = {
    "ConnectionError",
    "TimeoutError",
    "HTTPClientError",
    "ClientConnectionError",
    "ClientPayloadError",
}
_TRANSIENT_STATUSES = {408, 429, 500, 502, 503, 504}  # of HTTP
_LOCKED_ON_WINDOWS = {32, 33}  # sharing and lock violations
_DENIED_ON_WINDOWS = 5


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
        _code(cause) in _TRANSIENT_CODES
        or _http_status(cause) in _TRANSIENT_STATUSES
        or _is_locked(cause)
        or any(kind.__name__ in _TRANSIENT_CLASSES for kind in type(cause).__mro__)
        for cause in causes(error)
    )


def _http_status(error: BaseException) -> object:
    """As botocore or aiohttp gives it. The errno that s3fs makes of a status differs between systems."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return getattr(error, "status", None)


def _is_locked(error: BaseException) -> bool:
    """While a scanner or a reader holds a file, Windows refuses to open it, or to rename it or another onto it."""
    code = getattr(error, "winerror", None)
    return code in _LOCKED_ON_WINDOWS or (code == _DENIED_ON_WINDOWS and bool(getattr(error, "filename2", None)))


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


@tenacity.retry(
    retry=tenacity.retry_if_exception_type(PermissionError),
    wait=tenacity.wait_exponential(0.05, max=2),
    stop=tenacity.stop_after_attempt(10),
    reraise=True,
)
def rename(source: Path, target: Path) -> None:
    """Move a file or folder that we made, and wait some ten seconds for a program that holds either name."""
    (source.rename if source.is_dir() else source.replace)(target)


def _code(error: BaseException) -> str | None:
    return errno.errorcode.get(error.errno or 0) if isinstance(error, OSError) else None
