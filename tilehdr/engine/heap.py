"""Keep freed arrays for the next tile. Only for processes that exist to do the work: the command's and workers'."""

import ctypes
import sys
from functools import cache

# M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX of malloc.h.
_MALLOC = {-1: 256 * 2**20, -3: 32 * 2**20, -8: 1}


@cache
def reuse_memory() -> None:
    """Have glibc use one heap for all threads, and not hand pages back only to fault them in again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for parameter, value in _MALLOC.items():
            mallopt(parameter, value)
