"""The align stage: blocks of every frame, warped onto the reference and stabilised, go into the stack."""

from collections.abc import Sequence

import numpy as np

from tilehdr.align.block import BLOCK, Alignment, align_block
from tilehdr.box import Box, covered
from tilehdr.engine.calibrate import BracketCalibration
from tilehdr.engine.plan import Plan
from tilehdr.engine.read import open_images
from tilehdr.engine.spec import CHUNK, MergeSpec
from tilehdr.storage.work_store import Arrays, WorkStore

STACK = "stack"


def align_blocks(spec: MergeSpec, images: Sequence, measured: BracketCalibration, arrays: Arrays, box: Box) -> None:
    """Fill the stack, uint16 (frame, plane + 1, y, x), within a box of whole blocks."""
    settings, bracket = spec.settings, measured.bracket(spec)
    alignment = Alignment.of(settings.preset, settings.align, settings.keep_hot_pixels, settings.method)
    # Fusion always wants all frames and planes of a pixel, so a chunk holds them all.
    depth = len(spec.frames), spec.layout.planes + 1
    chunk = [min(CHUNK, side) for side in spec.plane_shape]
    stack = arrays.create(STACK, (*depth, *spec.plane_shape), (*depth, *chunk), np.uint16)
    for block in box.tiles(BLOCK):
        # In memory it is filled where it lies, since a block of a long burst is large.
        out = None if arrays.location else stack[:, :, *block.slices]
        stack[:, :, *block.slices] = align_block(images, block, bracket, measured.motions, alignment, out)


def align_part(store: WorkStore, part: int) -> None:
    plan = Plan.of(store)
    with open_images(store) as images:
        align_blocks(plan, images, BracketCalibration.of(store), store, plan.block_groups[part])


def missing_parts(store: WorkStore) -> list[int]:
    plan, written = Plan.of(store), store.written(STACK, 2)
    return [part for part, box in enumerate(plan.block_groups) if not covered(box.shrink(CHUNK), written)]
