"""Reading an image block by block, on threads, in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from tilehdr.box import Box
from tilehdr.sensor.radiance import Radiance

Progress = Callable[[float], None]  # takes the share of the work that is done

TILE = 512  # a block is one tile high and two wide
BLOCK = (TILE, 2 * TILE)

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def ignore(_: object) -> None:
    """Stands in for progress or warnings that nobody follows."""


def part_of(progress: Progress, start: float, stop: float) -> Progress:
    return lambda done: progress(start + done * (stop - start))


def blocks(shape: tuple[int, ...], block: tuple[int, int] = BLOCK) -> list[Box]:
    """Cover an image, row by row."""
    return blocks_within(Box.of(shape), block)


def blocks_within(box: Box, block: tuple[int, int]) -> list[Box]:
    """Cover a box from its own corner, row by row."""
    return [
        Box(top, left, min(top + block[0], box.bottom), min(left + block[1], box.right))
        for top in range(box.top, box.bottom, block[0])
        for left in range(box.left, box.right, block[1])
    ]


def in_order(
    work: Callable[[_Item], _Result], items: list[_Item], workers: int, progress: Progress = ignore
) -> Iterator[tuple[_Item, _Result]]:
    """Yield each item with its result. Threads run only a little ahead of the consumer."""
    for done, pair in enumerate(_run_ahead(work, items, workers), 1):
        progress(done / len(items))
        yield pair


def _run_ahead(
    work: Callable[[_Item], _Result], items: Iterable[_Item], workers: int
) -> Iterator[tuple[_Item, _Result]]:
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
    """Join each row of an image's blocks into a band. A band is overwritten by the next."""
    for box, block in row_by_row:
        if box.top == box.left == 0:
            buffer = np.empty((len(block), width, *block.shape[2:]), block.dtype)
        band = buffer[: len(block)]
        band[:, box.left : box.right] = block
        if box.right == width:
            yield band


def read_window(radiance: Radiance, box: Box) -> np.ndarray:
    """Return a float32 copy of `box`, with 0 where there is no data.

    Past its edges the image is mirrored, or wrapped, in a way that keeps the mosaic's pattern.
    """
    (height, width), period = radiance.shape, radiance.layout.period
    if box.intersect(Box.of(radiance.shape)) == box:
        window = np.array(radiance.pixels[box.slices], np.float32)
    else:
        rows = _mirrored(np.arange(box.top, box.bottom), height, period)
        columns = (_wrapped if radiance.wrap else _mirrored)(np.arange(box.left, box.right), width, period)
        runs = np.split(columns, np.flatnonzero(np.abs(np.diff(columns)) > 2 * period) + 1)
        window = np.concatenate([_gather(radiance, rows, run) for run in runs], axis=1, dtype=np.float32)
    finite = np.isfinite(window)
    if not finite.all():
        window[~finite] = 0
    return window


def _gather(radiance: Radiance, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    top, left = int(rows.min()), int(columns.min())
    around = np.asarray(radiance.pixels[top : int(rows.max()) + 1, left : int(columns.max()) + 1])
    return around.take(rows - top, axis=0).take(columns - left, axis=1)


def _mirrored(index: np.ndarray, size: int, period: int) -> np.ndarray:
    """The pixel at the same site of its cell that is nearest to the mirror image."""
    folded = size - 1 - np.abs(index % max(2 * size - 2, 1) - (size - 1))
    nearest = folded + (index - folded + period // 2) % period - period // 2
    nearest += period * (nearest < 0) - period * (nearest >= size)
    return nearest.clip(0, size - 1)


def _wrapped(index: np.ndarray, size: int, period: int) -> np.ndarray:
    return np.where((index >= 0) & (index < size), index, index % max(size - size % period, 1))
