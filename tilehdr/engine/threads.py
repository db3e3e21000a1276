"""Dask supplies the threads, so libraries must not start their own."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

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
