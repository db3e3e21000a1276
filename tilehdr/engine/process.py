"""Settings of the whole process while parts run: no threads but Dask's, and a heap that stays level."""

import ctypes
import gc
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from types import FrameType

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_restore = ExitStack()
_users = 0


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep OpenCV and BLAS in the calling thread.

    They split sums among their threads, so the pixels would otherwise depend on the number of cores. The limit holds
    for the whole process, and the last to leave lifts it.
    """
    import cv2

    global _users
    with _lock:
        if not _users:
            _restore.callback(cv2.setNumThreads, cv2.getNumThreads())
            cv2.setNumThreads(1)
            _restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


# M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX of malloc.h.
_MALLOC = {-1: 256 * 2**20, -3: 32 * 2**20, -8: 1}
_COLLECT_SECONDS = 8  # A collection takes up to a tenth of a second.
_collected = time.monotonic()


@cache
def reuse_memory() -> None:
    """Have glibc use one heap for all threads, and not hand pages back only to fault them in again.

    Only for processes that exist to do the work: the command's and workers'.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for parameter, value in _MALLOC.items():
            mallopt(parameter, value)


@cache
def guard_stack_sampling() -> None:
    """Collect no garbage while Dask's profiler lists the threads' frames, as Python itself does from 3.11.9.

    Before that, a worker hangs for good if the collection meets a thread that starts or ends (CPython's gh-106883).
    """
    if sys.version_info >= (3, 11, 9):
        return
    sample, sampling = sys._current_frames, threading.RLock()

    def current_frames() -> dict[int, FrameType]:
        with sampling:
            was_enabled = gc.isenabled()
            gc.disable()
            try:
                return sample()
            finally:
                if was_enabled:
                    gc.enable()

    sys._current_frames = current_frames


def collect_garbage() -> None:
    """Collect cyclic garbage, if it has not been for a while.

    Python goes by the number of objects, and a closed TIFF is a cycle of a few that holds megabytes of tile offsets.
    """
    global _collected
    if time.monotonic() - _collected > _COLLECT_SECONDS:
        _collected = time.monotonic()
        gc.collect()
        if reuse_memory.cache_info().currsize and not gc.get_freeze_count():
            gc.freeze()  # The process is our own, and the libraries' objects need not be searched again.
