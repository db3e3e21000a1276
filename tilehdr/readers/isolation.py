"""Run decoders in helper processes, so that a file that crashes or hangs one costs only that file.

Helpers are plain subprocesses, not multiprocessing's: a Dask worker may start them, and they never import `__main__`.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from tilehdr.errors import InputError

T = TypeVar("T")

HELPER_MEMORY = 70 * 10**6  # bytes that an idle helper takes
_LINGER = 0.3  # seconds
_idle: list["subprocess.Popen[bytes]"] = []


def isolated(source: str, seconds: float, function: Callable[..., T], *arguments: object) -> T:
    """Call a module-level function that reads `source`, and give it `seconds` to do so."""
    helper: Any = _take()
    deadline, overdue = time.monotonic() + seconds, threading.Timer(seconds, helper.kill)
    overdue.daemon = True
    overdue.start()
    try:
        pickle.dump((Path.cwd(), function, arguments), helper.stdin)
        helper.stdin.flush()
        result, error, cause = pickle.load(helper.stdout)
    except BaseException as failure:
        _stop(helper)
        if not isinstance(failure, EOFError | OSError | pickle.UnpicklingError):
            raise
        fate = "crashed on this file" if time.monotonic() < deadline else "did not finish"
        raise InputError(f"{source}: the decoder {fate}; it is probably damaged. Copy it again.") from None
    finally:
        overdue.cancel()
    _idle.append(helper)
    if error is not None:
        raise error from cause
    return result


def _take() -> "subprocess.Popen[bytes]":
    """An idle helper that still lives, or a new one. A list's pop needs no lock."""
    with suppress(IndexError):
        while (helper := _idle.pop()).poll() is not None:
            _stop(helper)
        return helper
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OMP_NUM_THREADS": "1"},
    )


def _stop(helper: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), helper:  # closes its pipes and waits for it
        helper.kill()


@atexit.register
def stop_helpers() -> None:
    """Give back the memory of the helpers that are not at work."""
    with suppress(IndexError):
        while True:
            _stop(_idle.pop())


def stop_helpers_soon() -> None:
    """The same, after a moment in which the next frame may still find a helper ready."""
    later = threading.Timer(_LINGER, stop_helpers)
    later.daemon = True
    later.start()


def _serve() -> None:
    """Answer calls until the parent closes the pipe or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a decoder prints must not get among the answers
    with suppress(EOFError):
        while True:
            pickle.dump(_answer(*pickle.load(sys.stdin.buffer)), answers, protocol=5)
            answers.flush()


def _answer(folder: Path, function: Callable[..., Any], arguments: tuple[object, ...]) -> tuple[Any, Any, Any]:
    try:
        os.chdir(folder)
        return function(*arguments), None, None
    except Exception as error:
        # Pickling drops the cause, which tells a passing network fault from a damaged file.
        try:
            return None, error, pickle.loads(pickle.dumps(error.__cause__))
        except Exception:
            return None, error, None


if __name__ == "__main__":
    _serve()
