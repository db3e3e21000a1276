"""The align stage: blocks of every frame, warped onto the reference and stabilised, go into the stack."""

import numpy as np

from tilehdr.align.block import BLOCK, Alignment, align_block
from tilehdr.engine.calibrate import BracketCalibration, bracket_of
from tilehdr.engine.grid import covered
from tilehdr.engine.plan import CHUNK, Plan
from tilehdr.engine.read import open_images
from tilehdr.storage.work_store import WorkStore

STACK = "stack"


def count_parts(plan: Plan) -> int:
    return len(plan.blocks(BLOCK))


def align_part(store: WorkStore, part: int) -> None:
    plan, bracket, motions = Plan.of(store), bracket_of(store), BracketCalibration.of(store).motions
    alignment = Alignment.of(plan.settings.preset, plan.settings.align, plan.settings.keep_hot_pixels)
    # Fusion always wants all frames and planes of a place, so a chunk holds them all.
    depth = len(plan.frames), plan.layout.planes + 1
    chunk = [min(CHUNK, side) for side in plan.plane_shape]
    stack = store.create(STACK, (*depth, *plan.plane_shape), (*depth, *chunk), np.uint16)
    with open_images(store) as images:
        for block in plan.blocks(BLOCK)[part].tiles(BLOCK):
            stack[:, :, *block.slices] = align_block(images, block, bracket, motions, alignment)


def missing_parts(store: WorkStore) -> list[int]:
    written = store.written(STACK, 2)
    return [part for part, box in enumerate(Plan.of(store).blocks(BLOCK)) if not covered(box.shrink(CHUNK), written)]
