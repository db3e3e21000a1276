"""A merge as plain data: what goes in, what comes out, how it is cut into parts and what that costs."""

from dataclasses import dataclass
from functools import cached_property

from tilehdr.box import Grid
from tilehdr.engine.spec import MergeSpec
from tilehdr.storage.work_store import WorkStore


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
class Plan(MergeSpec):
    stamps: tuple[str | None, ...]  # of the frames' files; None for an array
    outputs: tuple[str, ...]
    fingerprint: str
    schedule: Schedule

    @classmethod
    def of(cls, store: WorkStore) -> "Plan":
        return store.load("plan", cls)

    @property
    def targets(self) -> tuple[str, ...]:
        """Everything that the job writes."""
        return (*self.outputs, str(self.settings.report)) if self.settings.report else self.outputs

    @property
    def inputs(self) -> dict[str, str]:
        """The stamp of each file that the job reads."""
        return {frame.source: stamp for frame, stamp in zip(self.frames, self.stamps, strict=True) if stamp}

    @cached_property
    def regions(self) -> Grid:
        return Grid.over(self.area, self.schedule.region, self.schedule.region)

    @cached_property
    def block_groups(self) -> Grid:
        return self.blocks(self.schedule.blocks)
