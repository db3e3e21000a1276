"""A function of a frame's number that remembers its results."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class FrameCache(Generic[T]):
    """Unlike with `lru_cache`, threads that ask for one result together wait for a single call."""

    def __init__(self, compute: Callable[[int], T]) -> None:
        self._compute = compute
        self._cells: dict[int, tuple[threading.Lock, list[T]]] = {}
        self._lock = threading.Lock()

    def __call__(self, index: int) -> T:
        with self._lock:
            computing, result = self._cells.setdefault(index, (threading.Lock(), []))
        with computing:
            if not result:
                result.append(self._compute(index))
            return result[0]

    def forget_before(self, first: int) -> None:
        with self._lock:
            self._cells = {index: cell for index, cell in self._cells.items() if index >= first}
