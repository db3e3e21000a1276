"""What one merge is of: its frames, its settings and its area. Nothing here says where or how it runs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import prod

from tilehdr.align.block import BLOCK
from tilehdr.box import Box, Grid, spans
from tilehdr.develop.resize import fit
from tilehdr.errors import InputError
from tilehdr.fuse.fusion import halo
from tilehdr.fuse.options import Fusion
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.layout import Layout
from tilehdr.settings import PAPER, Settings, crop_box, look_of, section
from tilehdr.writers.outputs import check_output, format_of, is_tone_mapped

CHUNK = 256  # plane pixels along the side of a stored chunk


@dataclass(frozen=True)
class MergeSpec:
    frames: tuple[Frame, ...]
    settings: Settings
    area: Box  # the plane pixels to merge
    halo: int  # how many plane pixels around it a fused pixel depends on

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

    def least_size(self, output: str) -> int:
        """The bytes that an output takes of even a very smooth scene."""
        shape = fit(self.shape, self.settings.max_side) if format_of(output).reducible else self.shape
        return prod(shape) // (50 if is_tone_mapped(output, self.settings) else 1)

    def blocks(self, side: int = BLOCK) -> Grid:
        """The alignment's blocks that cover the area and its halo, in groups of `side` plane pixels."""
        whole, wanted = Box.of(self.plane_shape), self.area.grow(self.halo)
        needed = wanted.intersect(whole).shrink(BLOCK).scale(BLOCK).intersect(whole)
        columns = spans(needed.left, needed.right, side)
        if self.settings.wrap:
            outside = (*range(wanted.left, 0), *range(whole.right, wanted.right))
            starts = sorted({x % whole.right // BLOCK * BLOCK for x in outside})
            columns += [(x, min(x + BLOCK, whole.right)) for x in starts if not needed.left <= x < needed.right]
        return Grid(spans(needed.top, needed.bottom, side), columns)


def specify(frames: Sequence[Frame], settings: Settings, outputs: Iterable[str] = ()) -> MergeSpec:
    """Refuse settings that do not fit the frames, and outputs that cannot hold the result."""
    if isinstance(settings.reference, int) and settings.reference >= len(frames):
        raise InputError(
            f"There is no reference frame {settings.reference}: give a number from 0 to {len(frames) - 1}, or auto."
        )
    whole = Box.of(frames[0].shape)
    if (kept := (crop_box(settings) or whole).intersect(whole)).empty:
        height, width = whole.shape
        raise InputError(f"The crop lies outside the frames, which are {width} × {height}. Give X,Y,WIDTH,HEIGHT.")
    # A crop grows to whole cells, so that the mosaic keeps its pattern.
    layout = frames[0].layout
    spec = MergeSpec(tuple(frames), settings, kept.shrink(layout.period), halo(fusion_of(settings), layout))
    for output in outputs:
        check_output(output, spec.shape, spec.layout, look_of(settings))
    return spec


def fusion_of(settings: Settings) -> Fusion:
    return Fusion(preset=settings.preset, strength=settings.strength, **section(settings, PAPER))
