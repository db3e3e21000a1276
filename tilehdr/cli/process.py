"""What the command may do to its own process, and the library may not."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def prepare() -> None:
    """Call before NumPy is imported."""
    # A pipe on Windows has a legacy code page, which lacks σ and many letters of file names. Standard error does this.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Dask supplies the threads.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Numba and Dask load SciPy wherever it is installed. Only placing a panorama needs it.
    sys.modules.setdefault("scipy", None)  # type: ignore[arg-type]
    # Libraries make some 400,000 objects as they load. Searching them for cycles finds nothing.
    gc.set_threshold(50_000)


def allow_scipy() -> None:
    """Call once Numba is imported."""
    if sys.modules.get("scipy", True) is None:
        del sys.modules["scipy"]


@contextmanager
def quick_exit() -> Iterator[None]:
    """End the process after the exit handlers, without the half second of taking every module apart."""
    status: object = None

    @atexit.register  # first, so it runs last
    def leave() -> None:
        if isinstance(status, int):
            with suppress(OSError, ValueError):
                sys.stdout.flush()
                sys.stderr.flush()
            os._exit(status)

    try:
        yield
    except SystemExit as request:
        status = request.code
        raise
