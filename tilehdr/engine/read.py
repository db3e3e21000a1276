"""The read stage: an overview of each frame, and a copy of those that cannot be read window by window."""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import accumulate
from typing import Any

import numpy as np

from tilehdr.box import Box
from tilehdr.engine.grid import Grid, covered
from tilehdr.engine.plan import CHUNK, Plan
from tilehdr.readers import inputs
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.overview import overview_factor, shrink
from tilehdr.storage.work_store import WorkStore

_WIDTH = 4096  # of a window, in plane pixels


def window_shape(frame: Frame) -> tuple[int, int]:
    """Whole chunks and whole cells of the overview, in plane pixels."""
    plane_shape = frame.layout.plane_shape(frame.shape)
    factor = overview_factor(plane_shape)
    return max(CHUNK, factor), plane_shape[1] if frame.banded else min(max(_WIDTH, factor), plane_shape[1])


def is_copied(frame: Frame) -> bool:
    """Whether the frame can only be read from start to end, and so is read once, by one part."""
    return frame.banded or not frame.windowed


def count_parts(plan: Plan) -> int:
    return _first_parts(plan)[-1]


def read_part(store: WorkStore, part: int) -> None:
    """Read some windows of a frame, or the whole of a frame that is copied."""
    plan = Plan.of(store)
    firsts = _first_parts(plan)
    index = bisect_right(firsts, part) - 1
    frame = plan.frames[index]
    if frame.windowed:
        windows, count = _windows(frame), _windows_a_part(frame)
        start = (part - firsts[index]) * count
        with _open_source(store, index) as image:
            for number in range(start, min(start + count, len(windows))):
                _take(store, index, image, windows[number])
        return
    image, frame = inputs.decode(frame)
    if store.location is None:
        store.held[index] = image
    for window in _windows(frame):
        _take(store, index, image, window)
    store.save(f"frames/{index}", frame)


def missing_parts(store: WorkStore) -> list[int]:
    plan = Plan.of(store)
    missing: list[int] = []
    for index, (frame, first) in enumerate(zip(plan.frames, _first_parts(plan), strict=False)):
        if not frame.windowed and store.find(f"frames/{index}", Frame) is None:
            missing.append(first)
            continue
        height, width = window_shape(frame)
        shrunk, copied = store.written(f"overviews/{index}", 2), store.written(f"frames/{index}", 0)
        needs_copy = is_copied(frame) and index not in store.held
        count = _windows_a_part(frame)
        undone = {
            first + number // count
            for number, window in enumerate(_windows(frame))
            if (window.top // height, window.left // width) not in shrunk
            or (needs_copy and not covered(window.shrink(CHUNK), copied))
        }
        missing += sorted(undone)
    return missing


def read_frames(store: WorkStore) -> list[Frame]:
    """The frames, with the levels and camera data that decoding added."""
    frames = Plan.of(store).frames
    return [frame if frame.windowed else store.load(f"frames/{index}", Frame) for index, frame in enumerate(frames)]


def read_overviews(store: WorkStore) -> list[np.ndarray]:
    return [store.array(f"overviews/{index}")[...] for index in range(len(Plan.of(store).frames))]


@contextmanager
def open_images(store: WorkStore) -> Iterator[list[Any]]:
    """Each frame's image, as something that slices."""
    with ExitStack() as files:
        yield [
            store.array(f"frames/{index}")
            if is_copied(frame) and index not in store.held
            else files.enter_context(_open_source(store, index))
            for index, frame in enumerate(Plan.of(store).frames)
        ]


@contextmanager
def _open_source(store: WorkStore, index: int) -> Iterator[Any]:
    if index in store.held:
        yield store.held[index]
    else:
        with inputs.open_windows(Plan.of(store).frames[index]) as image:
            yield image


def _take(store: WorkStore, index: int, image: Any, window: Box) -> None:
    plan = Plan.of(store)
    frame, layout = plan.frames[index], plan.layout
    pixels = np.asarray(image[plan.in_image(window).slices])
    if is_copied(frame) and index not in store.held:
        chunks = layout.image_shape((CHUNK * layout.period,) * 2)
        copy = store.create(f"frames/{index}", layout.image_shape(frame.shape), chunks, pixels.dtype)
        copy[plan.in_image(window).slices] = pixels
    factor = overview_factor(plan.plane_shape)
    cells = shrink(layout.split(pixels), factor)
    shape, chunks = (Box.of(each).shrink(factor).shape for each in (plan.plane_shape, window_shape(frame)))
    overview = store.create(f"overviews/{index}", (2, layout.planes, *shape), (2, layout.planes, *chunks), np.float32)
    overview[:, :, *window.shrink(factor).slices] = cells


def _windows(frame: Frame) -> Grid:
    return Grid.over(Box.of(frame.layout.plane_shape(frame.shape)), *window_shape(frame))


def _windows_a_part(frame: Frame) -> int:
    """A window is read in milliseconds, so a large frame's parts take many, or they would swamp a scheduler."""
    count = len(_windows(frame))
    return count if is_copied(frame) else min(max(count // 32, 1), 64)


def _first_parts(plan: Plan) -> list[int]:
    """The number of each frame's first part, and at the end the count of all."""
    return [0, *accumulate(-(-len(_windows(frame)) // _windows_a_part(frame)) for frame in plan.frames)]
