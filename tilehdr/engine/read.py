"""The read stage: an overview of each frame, and a copy of those that cannot be read window by window."""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import accumulate
from typing import Any

import numpy as np

from tilehdr.box import Box, Grid, covered
from tilehdr.engine.plan import Plan
from tilehdr.engine.spec import CHUNK, MergeSpec
from tilehdr.readers import inputs
from tilehdr.readers.image_file import values_of
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.overview import overview_factor, shrink
from tilehdr.storage.work_store import Arrays, WorkStore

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
        windows, count = windows_of(frame), _windows_a_part(frame)
        start = (part - firsts[index]) * count
        with _open_source(store, index) as image:
            for number in range(start, min(start + count, len(windows))):
                read_window(plan, index, image, windows[number], store, is_copied(frame))
        return
    image, frame = inputs.copy_of(frame)
    if store.location is None:
        store.images[index] = image
    for window in windows_of(frame):
        read_window(plan, index, image, window, store, copy=store.location is not None)
    store.save(f"frames/{index}", frame)


def missing_parts(store: WorkStore) -> list[int]:
    plan = Plan.of(store)
    missing: list[int] = []
    for index, (frame, first) in enumerate(zip(plan.frames, _first_parts(plan), strict=False)):
        if not frame.windowed and store.find(f"frames/{index}", Frame) is None:
            missing.append(first)
            continue
        height, width = window_shape(frame)
        summarised, copied = store.written(f"overviews/{index}", 2), store.written(f"frames/{index}", 0)
        needs_copy = is_copied(frame) and index not in store.images
        count = _windows_a_part(frame)
        undone = {
            first + number // count
            for number, window in enumerate(windows_of(frame))
            if (window.top // height, window.left // width) not in summarised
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
            values_of(
                frame,
                store.array(f"frames/{index}")
                if is_copied(frame) and index not in store.images
                else files.enter_context(_open_source(store, index)),
            )
            for index, frame in enumerate(Plan.of(store).frames)
        ]


@contextmanager
def _open_source(store: WorkStore, index: int) -> Iterator[Any]:
    if index in store.images:
        yield store.images[index]
    else:
        with inputs.open_windows(Plan.of(store).frames[index]) as image:
            yield image


def read_window(spec: MergeSpec, index: int, image: Any, window: Box, arrays: Arrays, copy: bool) -> None:
    """Put a window of frame `index`, in plane pixels, into the frame's overview and, if asked, into its copy.

    `image` holds codes if the frame is `coded`.
    """
    frame, layout = spec.frames[index], spec.layout
    pixels = np.asarray(image[spec.in_image(window).slices])
    if copy:
        chunks = layout.image_shape((CHUNK * layout.period,) * 2)
        kept = arrays.create(f"frames/{index}", layout.image_shape(frame.shape), chunks, pixels.dtype)
        kept[spec.in_image(window).slices] = pixels
    factor = overview_factor(spec.plane_shape)
    cells = shrink(layout.split(np.asarray(values_of(frame, pixels))), factor)
    shape, chunks = (Box.of(each).shrink(factor).shape for each in (spec.plane_shape, window_shape(frame)))
    overview = arrays.create(f"overviews/{index}", (2, layout.planes, *shape), (2, layout.planes, *chunks), np.float32)
    overview[:, :, *window.shrink(factor).slices] = cells


def windows_of(frame: Frame) -> Grid:
    return Grid.over(Box.of(frame.layout.plane_shape(frame.shape)), *window_shape(frame))


def _windows_a_part(frame: Frame) -> int:
    """A window is read in milliseconds, so a large frame's parts take many, or they would swamp a scheduler."""
    count = len(windows_of(frame))
    return count if is_copied(frame) else min(max(count // 32, 1), 64)


def _first_parts(plan: Plan) -> list[int]:
    """The number of each frame's first part, and at the end the count of all."""
    kinds = {(frame.windowed, frame.banded): frame for frame in plan.frames}  # All have one shape.
    counts = {kind: -(-len(windows_of(frame)) // _windows_a_part(frame)) for kind, frame in kinds.items()}
    return [0, *accumulate(counts[frame.windowed, frame.banded] for frame in plan.frames)]
