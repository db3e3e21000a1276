"""Working through an image block by block, on threads, in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from tilehdr.box import Box, Grid

Progress = Callable[[float], None]  # takes the share of the work that is done

TILE = 512  # a block is one tile high and two wide
BLOCK = (TILE, 2 * TILE)
ROWS = 64  # of every band but the last

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def ignore(_: object) -> None:
    """The default callback for progress and warnings."""


def blocks(shape: tuple[int, ...], block: tuple[int, int] = BLOCK) -> list[Box]:
    """Cover an image, row by row."""
    return list(Grid.over(Box.of(shape), *block))


def in_order(
    work: Callable[[_Item], _Result], items: list[_Item], workers: int, progress: Progress = ignore
) -> Iterator[tuple[_Item, _Result]]:
    """Yield each item with its result. Threads run only a little ahead of the consumer."""
    for done, pair in enumerate(run_ahead(work, items, workers), 1):
        progress(done / len(items))
        yield pair


def run_ahead(
    work: Callable[[_Item], _Result], items: Iterable[_Item], workers: int
) -> Iterator[tuple[_Item, _Result]]:
    """The same, for items that are made on the way."""
    pending: deque[tuple[_Item, Future[_Result]]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for item in items:
            pending.append((item, pool.submit(work, item)))
            if len(pending) > workers + 1:
                first, future = pending.popleft()
                yield first, future.result()
        for item, future in pending:
            yield item, future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def joined(row_by_row: Iterable[tuple[Box, np.ndarray]], width: int) -> Iterator[np.ndarray]:
    """Join an image's blocks into bands of ROWS. A whole row of blocks would be too large for the heap to reuse."""
    row = []
    for box, block in row_by_row:
        row.append(block)
        if box.right == width:
            for top in range(0, len(block), ROWS):
                yield np.concatenate([each[top : top + ROWS] for each in row], axis=1, dtype=block.dtype)
            row.clear()
