"""A merge as plain data: what goes in, what comes out, how it is cut into parts and what that costs."""

from dataclasses import dataclass
from functools import cached_property

from tilehdr.box import Box
from tilehdr.engine.grid import Grid, spans
from tilehdr.errors import InputError
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.layout import Layout
from tilehdr.settings import Settings
from tilehdr.storage.work_store import WorkStore

CHUNK = 256  # plane pixels along the side of a stored chunk


@dataclass(frozen=True)
class Schedule:
    """How the work is cut and what it takes. Nothing here changes a pixel. Sides are in plane pixels."""

    tile: int
    region: int  # a part of the fusion: whole chunks
    blocks: int  # a part of the alignment: whole blocks
    at_once: dict[str, int]  # for each stage, the parts that one process runs together
    writers: int  # threads that write one output
    seconds: dict[str, float]  # for each stage, a rough time on one core
    in_memory: bool
    memory: int  # the peak of one process, in bytes
    scratch: int
    wall_seconds: float


@dataclass(frozen=True)
class Plan:
    frames: tuple[Frame, ...]
    stamps: tuple[str | None, ...]  # of the frames' files; None for an array
    settings: Settings
    outputs: tuple[str, ...]
    fingerprint: str
    area: Box  # the plane pixels to merge
    halo: int
    schedule: Schedule

    @classmethod
    def of(cls, store: WorkStore) -> "Plan":
        return store.load("plan", cls)

    @property
    def targets(self) -> tuple[str, ...]:
        """Everything that the job writes."""
        return (*self.outputs, str(self.settings.report)) if self.settings.report else self.outputs

    @property
    def layout(self) -> Layout:
        return self.frames[0].layout

    @property
    def plane_shape(self) -> tuple[int, int]:
        return self.layout.plane_shape(self.frames[0].shape)

    @property
    def shape(self) -> tuple[int, int]:
        """Of the result, in image pixels."""
        return self.in_image(self.area).shape

    def in_image(self, box: Box) -> Box:
        return box.scale(self.layout.period).intersect(Box.of(self.frames[0].shape))

    @cached_property
    def regions(self) -> Grid:
        return Grid.over(self.area, self.schedule.region, self.schedule.region)

    def blocks(self, block: int) -> Grid:
        """Groups of the alignment's blocks that cover the area and its halo."""
        whole, side = Box.of(self.plane_shape), self.schedule.blocks
        wanted = self.area.grow(self.halo)
        needed = wanted.intersect(whole).shrink(block).scale(block).intersect(whole)
        columns = spans(needed.left, needed.right, side)
        if self.settings.wrap:
            beyond = {
                x % whole.right // block * block for x in (*range(wanted.left, 0), *range(whole.right, wanted.right))
            }
            columns += [(x, min(x + block, whole.right)) for x in sorted(beyond) if not needed.left <= x < needed.right]
        return Grid(spans(needed.top, needed.bottom, side), columns)


def area_to_merge(frame: Frame, crop: Box | None) -> Box:
    """The plane pixels under a crop. It grows to whole cells, so that the mosaic keeps its pattern."""
    whole = Box.of(frame.shape)
    if crop is not None and crop.intersect(whole).empty:
        height, width = frame.shape
        raise InputError(f"The crop lies outside the frames, which are {width} × {height}. Give X,Y,WIDTH,HEIGHT.")
    return (crop or whole).intersect(whole).shrink(frame.layout.period)
