"""Keep the heap of a long job quick and level."""

import ctypes
import gc
import sys
import time
from functools import cache

# M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX of malloc.h.
_MALLOC = {-1: 256 * 2**20, -3: 32 * 2**20, -8: 1}
_SWEEP_SECONDS = 8  # A sweep takes up to a tenth of a second.
_swept = time.monotonic()


@cache
def reuse_memory() -> None:
    """Have glibc use one heap for all threads, and not hand pages back only to fault them in again.

    Only for processes that exist to do the work: the command's and workers'.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for parameter, value in _MALLOC.items():
            mallopt(parameter, value)


def sweep() -> None:
    """Collect cyclic garbage, if it has not been for a while.

    Python goes by the number of objects, and a closed TIFF is a cycle of a few that holds megabytes of tile offsets.
    """
    global _swept
    if time.monotonic() - _swept > _SWEEP_SECONDS:
        _swept = time.monotonic()
        gc.collect()
