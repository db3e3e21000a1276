"""A panorama as plain data: where each position lies, what is written, and how the work is cut."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tilehdr.batch.series import SeriesScale
from tilehdr.box import Box, Grid
from tilehdr.engine.stage import Capacity
from tilehdr.errors import InputError
from tilehdr.stitch.canvas import Canvas
from tilehdr.stitch.positions import Position
from tilehdr.stitch.settings import PanoramaSettings
from tilehdr.stitch.view import View
from tilehdr.storage.work_store import WorkStore

VERSION = 1  # of what the records and arrays of a panorama's store mean
TILE = 512  # the side of a chunk of the canvas, which is blended at once
REGION = 4 * TILE  # and of a part


@dataclass(frozen=True)
class Overlap:
    """Two views that share features."""

    first: int
    second: int
    matches: int
    error: float  # the median of the pixels by which those miss
    points: np.ndarray  # a few of them: (match, view, 2)


@dataclass(frozen=True)
class Placement:
    positions: tuple[Position, ...]
    views: tuple[View, ...]  # one for each position, unless a project names a file twice
    canvas: Canvas  # at full size
    overlaps: tuple[Overlap, ...] = ()
    from_grid: tuple[str, ...] = ()  # names of positions
    left_out: tuple[str, ...] = ()


@dataclass(frozen=True)
class PanoramaPlan:
    version: int
    placement: Placement
    canvas: Canvas  # as it is written
    scale: SeriesScale
    settings: PanoramaSettings
    outputs: tuple[str, ...]
    stamps: dict[str, str | None]  # of each file
    warnings: tuple[str, ...]  # of the placing
    share: Capacity  # for the merge of one position
    at_once: dict[str, int]  # for each stage, the parts that one process runs together; for the export, threads
    seconds: dict[str, float]  # a rough time for each stage on one core

    @classmethod
    def of(cls, store: WorkStore) -> "PanoramaPlan":
        plan = store.load("plan", cls)
        if plan.version != VERSION:
            raise InputError(
                f"{store.location} holds a panorama of version {plan.version}, and this tilehdr reads version "
                f"{VERSION}. Use the tilehdr that wrote it, or delete it."
            )
        return plan

    @cached_property
    def regions(self) -> Grid:
        return Grid.over(Box.of(self.canvas.shape), REGION, REGION)

    def stored_shape(self, position: int) -> tuple[int, int]:
        return stored_shape(self.placement, self.canvas, position)


def stored_shape(placement: Placement, canvas: Canvas, position: int) -> tuple[int, int]:
    """A position's size in the store. For a coarser canvas it is reduced, since interpolation alone would alias."""
    lens = next(view.lens for view in placement.views if view.position == position)
    if (scale := canvas.focal / lens.focal) > 0.8:
        return lens.shape
    return max(round(lens.shape[0] * scale), 2), max(round(lens.shape[1] * scale), 2)
