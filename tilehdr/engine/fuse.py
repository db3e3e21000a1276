"""The fuse stage. A part is a region: it reads its own outer halo, and is one `map_overlap` graph over its tiles.

One graph over a whole image would have a dozen tasks a tile, and hold more chunks the larger the image.
"""

from typing import Any

import numpy as np

from tilehdr.align.window import extent
from tilehdr.box import Box, Grid, Span, covered, spans
from tilehdr.engine.align import STACK
from tilehdr.engine.calibrate import bracket_of
from tilehdr.engine.plan import Plan
from tilehdr.engine.spec import CHUNK, MergeSpec, fusion_of
from tilehdr.fuse.fusion import fuse_tile
from tilehdr.fuse.fusion import halo as fusion_halo
from tilehdr.sensor.bracket import Bracket
from tilehdr.storage.work_store import Arrays, WorkStore

HDR = "hdr"


def fuse_part(store: WorkStore, part: int) -> None:
    plan = Plan.of(store)
    region = plan.regions[part]
    write_light(plan, store, region, fuse_region(plan, store.array(STACK), region, bracket_of(store)))


def fuse_window(spec: MergeSpec, stack: Any, box: Box, bracket: Bracket) -> np.ndarray:
    """Return the light, (plane, y, x), within one tile, whose halo is read from the stack."""
    outer = box.grow(spec.halo).intersect(extent(bracket))
    return fuse_tile(_Window(stack, outer).whole(), outer, box, bracket, fusion_of(spec.settings))


def write_light(spec: MergeSpec, arrays: Arrays, box: Box, light: np.ndarray) -> None:
    """Put the planes of a box into the result."""
    layout = spec.layout
    chunks = tuple(min(CHUNK * layout.period, side) for side in spec.shape)
    hdr = arrays.create(HDR, layout.image_shape(spec.shape), layout.image_shape(chunks), np.float32)
    within = spec.in_image(box).relative_to(spec.in_image(spec.area))
    hdr[within.slices] = layout.join(light, within.shape)


def missing_parts(store: WorkStore) -> list[int]:
    plan, written = Plan.of(store), store.written(HDR, 0)
    chunks = (region.relative_to(plan.area).shrink(CHUNK) for region in plan.regions)
    return [part for part, cells in enumerate(chunks) if not covered(cells, written)]


def fuse_region(plan: Plan, stack: Any, region: Box, bracket: Bracket) -> np.ndarray:
    """Return the light, (plane, y, x), within `region`."""
    # A plan of an older release may state a narrower halo. Tiles need today's, but only the plan's is aligned.
    fusion = fusion_of(plan.settings)
    halo = max(plan.halo, fusion_halo(fusion, plan.layout))
    outer = region.grow(halo).intersect(plan.area.grow(plan.halo)).intersect(extent(bracket))
    tiles = Grid(*(_tile_spans(side.start, side.stop, plan.schedule.tile, halo) for side in region.slices))
    if len(tiles) == 1:  # Nothing overlaps, and a small job is spared the import.
        return fuse_tile(_Window(stack, outer).whole(), outer, region, bracket, fusion)
    import dask.array as da
    from dask.local import get_sync

    def fuse(window: np.ndarray, block_id: tuple[int, ...]) -> np.ndarray:
        core = tiles.at(*block_id[-2:])
        return fuse_tile(window, core.grow(halo).intersect(outer), core, bracket, fusion)

    # The outer halo is part of the first and last chunks, so the graph only has to exchange the inner ones.
    chunks = -1, -1, _sizes(tiles.rows, outer.top, outer.bottom), _sizes(tiles.columns, outer.left, outer.right)
    source = da.from_array(_Window(stack, outer), chunks, name=False, meta=np.empty((0,) * 4, stack.dtype))
    light = da.map_overlap(
        fuse,
        source,
        depth={axis: halo if source.numblocks[axis] > 1 else 0 for axis in range(4)},
        boundary="none",
        allow_rechunk=False,
        align_arrays=False,
        drop_axis=0,
        chunks=(
            (bracket.layout.planes,),
            _sizes(tiles.rows, region.top, region.bottom),
            _sizes(tiles.columns, region.left, region.right),
        ),
        meta=np.empty((0,) * 3, np.float32),
        name=f"fuse-{source.name}",
        trim=False,
    )
    # The function and not its name, for which Dask would import `distributed`.
    return light.compute(scheduler=get_sync)


class _Window:
    """A box of the stack, for Dask to slice. Columns beyond either edge come from the other."""

    def __init__(self, stack: Any, box: Box) -> None:
        self._stack, self._box = stack, box
        self.shape, self.dtype, self.ndim = (*stack.shape[:2], *box.shape), stack.dtype, 4

    def whole(self) -> np.ndarray:
        """A view, where the stack is in memory."""
        return self[(slice(None),) * 4]

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        (top, bottom, _), (left, right, _) = (index[axis].indices(self.shape[axis]) for axis in (2, 3))
        box = Box(self._box.top + top, self._box.left + left, self._box.top + bottom, self._box.left + right)
        pieces = [self._stack[*index[:2], *piece.slices] for piece in box.wrapped(self._stack.shape[3])]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=3)


def _tile_spans(start: int, stop: int, tile: int, halo: int) -> list[Span]:
    """A halo comes from the next tile alone, so a last tile that is thinner joins the one before."""
    cuts = spans(start, stop, max(tile, halo))
    if len(cuts) > 1 and stop - cuts[-1][0] < halo:
        cuts[-2:] = [(cuts[-2][0], stop)]
    return cuts


def _sizes(cuts: list[Span], start: int, stop: int) -> tuple[int, ...]:
    """The spans' lengths, with the first and the last stretched to `start` and `stop`."""
    return tuple(np.diff([start, *(edge for edge, _ in cuts[1:]), stop]).tolist())
