"""The dense motion between consecutive frames. It is found once, and chained to reach frames further off."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from tilehdr.align.flow import Effort, residual_flow
from tilehdr.align.homography import Edges, positions_of, refine, translation
from tilehdr.align.matching import sample_field
from tilehdr.align.motion import Motion
from tilehdr.box import Box, Grid
from tilehdr.sensor.stabiliser import Trust

BLOCK = (544, 960)  # plane pixels: a 1080p mosaic is one block. Larger ones would take more memory than fusion.
MARGIN = 40  # the context that a block has
_AGREED = 2.0  # plane pixels by which a way back may miss the start
_STIFFNESS = 30  # of a block's correction of the global motion, in pixels⁻²


class DenseMotion(NamedTuple):
    """Where each plane pixel of one frame lies in another."""

    shifts: np.ndarray | None = None  # float32 (y, x, 2), as x and y; None if nothing moved
    trust: np.ndarray | None = None  # uint8 (y, x) of `Trust`


def both_ways(
    first: np.ndarray, second: np.ndarray, forth: Motion, back: Motion, effort: Effort
) -> tuple[DenseMotion, DenseMotion]:
    """The motions between two matching images, from `first` and to it, given those on their overviews.

    Only one flow is found in full detail. The way back is coarse, and takes that one's inverse where the two agree.
    """
    forward, backward = _follow(first, second, forth, effort), _follow(second, first, back, effort.less)
    if forward.shifts is not None and backward.shifts is not None:
        inverse = -sample_field(forward.shifts, positions_of(np.eye(3), first.shape) + backward.shifts)
        apart = cv2.magnitude(*cv2.split(inverse - backward.shifts))
        cv2.copyTo(inverse, (apart < _AGREED).view(np.uint8), backward.shifts)
    return forward, backward


def _follow(first: np.ndarray, second: np.ndarray, motion: Motion, effort: Effort) -> DenseMotion:
    whole, start = Box.of(first.shape), np.array(motion.homography)
    positions, trust = np.empty((*whole.shape, 2), np.float32), np.full(whole.shape, Trust.WARPED, np.uint8)
    still = motion.homography == Motion.homography and not motion.layers
    for box in Grid.over(whole, *BLOCK):
        area = box.grow(MARGIN).intersect(whole)
        own, corner = np.ascontiguousarray(first[area.slices]), translation(area.left, area.top)
        guess, inner = start @ corner, box.relative_to(area)
        homography = refine(Edges.of(own), second, guess, _STIFFNESS)
        rigid = positions_of(homography, area.shape)
        for layer in motion.layers:
            layered = positions_of(np.array(layer.homography) @ corner, area.shape)
            cv2.copyTo(layered, layer.mask_in(area, whole.shape), rigid)
        flow = residual_flow(own, second, homography, rigid, inner, effort, motion.flow_in(area, whole.shape))
        if flow:
            rigid[flow.box.slices] = flow.positions
            occluded = np.zeros(area.shape, bool)
            occluded[flow.box.slices] = flow.occluded
            trust[box.slices][occluded[inner.slices]] = Trust.DOUBTFUL
        positions[box.slices] = rigid[inner.slices]
        still &= flow is None and homography is guess
    if still:
        return DenseMotion()
    positions -= positions_of(np.eye(3), whole.shape)
    return DenseMotion(positions, trust)


def chained(steps: Sequence[DenseMotion], box: Box) -> tuple[np.ndarray | None, np.ndarray]:
    """Where the pixels of `box` land after all the steps (None if nothing moved), and the least trust on the way."""
    positions, trust = None, np.full(box.shape, Trust.EXACT, np.uint8)
    for shifts, own in steps:
        if shifts is None or own is None:
            continue
        if positions is None:
            positions = positions_of(translation(box.left, box.top), box.shape) + shifts[box.slices]
            trust = own[box.slices].copy()
        else:
            np.minimum(trust, cv2.remap(own, positions, None, cv2.INTER_NEAREST, None, cv2.BORDER_REPLICATE), out=trust)
            positions += sample_field(shifts, positions)
    return positions, trust
