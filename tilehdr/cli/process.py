"""What the command may do to its own process, and the library may not."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tilehdr.engine.observer import Observer


def prepare() -> None:
    """Call before NumPy is imported."""
    # Dask supplies the threads.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")


@contextmanager
def announcing_compilation(observer: Observer) -> Iterator[None]:
    """Explain the wait when Numba finds a kernel missing from its cache."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                observer.note("Compiling for this processor. It takes up to a minute, and later runs skip it.")

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield
