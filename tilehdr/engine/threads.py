"""Dask supplies the threads, so libraries must not start their own."""

import threading
from contextlib import ExitStack
from functools import cache

from threadpoolctl import ThreadpoolController


class _OneThread:
    """While any part runs, OpenCV and BLAS stay in the calling thread.

    They split sums among their threads, so the pixels would otherwise depend on the number of cores. The limit holds
    for the whole process, and the last part to end lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._parts = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        import cv2

        with self._lock:
            if not self._parts:
                self._restore.callback(cv2.setNumThreads, cv2.getNumThreads())
                cv2.setNumThreads(1)
                self._restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._parts += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._parts -= 1
            if not self._parts:
                self._restore.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


one_thread = _OneThread()
