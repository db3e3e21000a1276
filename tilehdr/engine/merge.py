"""A whole merge in one call, with no plan, store or runner: what a bracket of a batch and a frame of a clip are.

It runs the same steps as the stages of `tilehdr merge`, and gives the same pixels. The caller answers for the memory.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from tilehdr.box import Box, Grid
from tilehdr.engine.align import STACK, align_blocks
from tilehdr.engine.calibrate import BracketCalibration, calibrate_bracket
from tilehdr.engine.fuse import HDR, fuse_window, write_light
from tilehdr.engine.read import is_copied, read_window, windows_of
from tilehdr.engine.result import as_radiance
from tilehdr.engine.spec import CHUNK, MergeSpec
from tilehdr.parallel import for_each
from tilehdr.readers import inputs
from tilehdr.readers.image_file import values_of
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.frame import Frame, Warn
from tilehdr.sensor.radiance import Radiance
from tilehdr.serialise import from_plain, to_plain
from tilehdr.storage.work_store import Arrays


class MemoryArrays(dict[str, np.ndarray]):
    """Named NumPy arrays, in place of a work store's."""

    location: str | None = None

    def create(self, name: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any) -> np.ndarray:
        return self[name] if name in self else self.setdefault(name, np.zeros(shape, dtype))

    def array(self, name: str) -> np.ndarray:
        return self[name]


def merge_arrays(
    spec: MergeSpec,
    images: Sequence[Any],
    measured: BracketCalibration,
    arrays: Arrays,
    tile: int,
    workers: int = 1,
) -> Radiance:
    """Align and fuse frames whose calibration is known.

    Parameters
    ----------
    images
        Each frame's sensor values, (y, x) or (y, x, 3), as anything that slices.
    arrays
        Where the stack and the result are kept.
    tile
        The side of a tile of the fusion, in plane pixels. It is rounded up to whole chunks, which arrays on disk need.
    """
    measured = from_plain(BracketCalibration, to_plain(measured))  # rounded as the staged merge's record is
    for_each(partial(align_blocks, spec, images, measured, arrays), spec.blocks(), workers)
    side = ceil(tile / CHUNK) * CHUNK
    fuse_stack(spec, arrays.array(STACK), measured.bracket(spec), arrays, Grid.over(spec.area, side, side), workers)
    return as_radiance(arrays.array(HDR), spec, measured)


def fuse_stack(spec: MergeSpec, stack: Any, bracket: Bracket, arrays: Arrays, tiles: Grid, workers: int = 1) -> None:
    """Fuse a whole stack, tile by tile, into the result in `arrays`."""

    def fuse(box: Box) -> None:
        write_light(spec, arrays, box, fuse_window(spec, stack, box, bracket))

    for_each(fuse, tiles, workers)


def merge_files(spec: MergeSpec, arrays: Arrays, tile: int, workers: int, warn: Warn) -> Radiance:
    """Read and calibrate frames that are files, then merge them as `merge_arrays` does."""

    def read(index: int) -> tuple[Any, Frame]:
        frame = spec.frames[index]
        opened = files.enter_context(inputs.open_windows(frame)) if frame.windowed else None
        image, frame = inputs.copy_of(frame) if opened is None else (opened, frame)
        copy = is_copied(frame) and (frame.windowed or arrays.location is not None)
        for window in windows_of(frame):
            read_window(spec, index, image, window, arrays, copy)
        return values_of(frame, arrays.array(f"frames/{index}") if copy else image), frame

    with ExitStack() as files:
        images, frames = zip(*for_each(read, range(len(spec.frames)), workers), strict=True)
        overviews = [arrays.array(f"overviews/{index}")[...] for index in range(len(frames))]
        measured = calibrate_bracket(list(frames), images, overviews, spec.settings, workers)
        for message in measured.warnings:
            warn(message)
        return merge_arrays(spec, images, measured, arrays, tile, workers)
