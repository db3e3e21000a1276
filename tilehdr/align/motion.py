"""The motion of each frame as a whole, from the overviews."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from tilehdr.align.flow import dense_flow, residual_flow, sample_field, squared
from tilehdr.align.homography import enlarge, positions_of, reach, translation
from tilehdr.align.matching import Matcher, halve, sample, to_bytes
from tilehdr.align.registration import global_motion
from tilehdr.box import Box
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.stabiliser import VarianceStabiliser, to_light

_SHORTEST = 16  # plane pixels: a block finds a smaller movement by itself
_LONGEST = 256  # plane pixels of movement within the scene: bounds the window that a block reads
_STILL = 0.04  # plane pixels: a frame that moved less is not resampled


@dataclass(frozen=True)
class Motion:
    """Where the reference's plane pixels lie in one frame."""

    homography: tuple[tuple[float, ...], ...] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    found: bool = True  # False: the frame shows something else, and is left out
    # Large movements within the scene, before the homography: (y, x, 2) plane pixels, on a grid over the image.
    flow: np.ndarray | None = None

    def on_overview(self, factor: int) -> np.ndarray | None:
        """The homography between overviews, or None if there is none."""
        return enlarge(np.array(self.homography), 1 / factor) if self.found else None

    def flow_in(self, box: Box, plane_shape: tuple[int, int]) -> np.ndarray | None:
        """The large movements at each pixel of `box`, or None if there are none."""
        if self.flow is None:
            return None
        down, along = self.flow.shape[0] / plane_shape[0], self.flow.shape[1] / plane_shape[1]
        to_grid = translation(-0.5, -0.5) @ np.diag([along, down, 1]) @ translation(box.left + 0.5, box.top + 0.5)
        near = Box(int(box.top * down), int(box.left * along), int(box.bottom * down), int(box.right * along)).grow(2)
        if not self.flow[near.intersect(Box.of(self.flow.shape)).slices].any():
            return None
        return sample_field(self.flow, positions_of(to_grid, box.shape))


def estimate_motions(
    bracket: Bracket, overviews: Sequence[np.ndarray], factor: int, known: Sequence[np.ndarray] | None = None
) -> list[Motion]:
    """Match each frame to its neighbour in exposure, since frames many stops apart share little, and chain them.

    Parameters
    ----------
    overviews : for each frame, (mean or maximum, plane, y, x) in sensor values.
    factor : plane pixels along the side of an overview's cell.
    known : the 3×3 homographies from the reference's overview to each frame's, if the caller has them.
    """
    stops = np.log2([model.exposure for model in bracket.models])
    motions = [Motion()] * len(stops)
    placed = {bracket.reference: np.eye(3)}
    for index in bracket.outwards():
        partner = bracket.reference if known else min(placed, key=lambda other: round(abs(stops[other] - stops[index])))
        first, second = matching_pair(bracket, overviews, factor, partner, index)
        step = known[index] if known else global_motion(first, second)
        if step is None:
            motions[index] = Motion(found=False)
            continue
        placed[index] = step @ placed[partner]
        homography = enlarge(placed[index], factor)
        if reach(homography, bracket.plane_shape) < _STILL:
            homography = np.eye(3)
        if partner != bracket.reference:
            first, second = matching_pair(bracket, overviews, factor, bracket.reference, index)
        flow = _large_movements(first, sample(second, positions_of(placed[index], first.shape)), factor)
        motions[index] = Motion(tuple(map(tuple, homography.tolist())), True, flow)
    return motions


def displacements(
    bracket: Bracket, overviews: Sequence[np.ndarray], factor: int, motions: Sequence[Motion]
) -> np.ndarray:
    """How far each cell of the overview moves apart from its frame as a whole, in image pixels: (frame, y, x)."""
    lengths = np.zeros((len(motions), *overviews[0].shape[2:]), np.float32)
    for index in bracket.outwards():
        if (homography := motions[index].on_overview(factor)) is not None:
            first, second = matching_pair(bracket, overviews, factor, bracket.reference, index)
            if flow := residual_flow(first, second, homography, Box.of(first.shape), finest=1, seed=None):
                apart = flow.positions - positions_of(homography, first.shape)[flow.box.slices]
                lengths[index, *flow.box.slices] = np.linalg.norm(apart, axis=2) * factor * bracket.layout.period
    return lengths


def matching_pair(bracket: Bracket, overviews: Sequence[np.ndarray], factor: int, *frames: int) -> list[np.ndarray]:
    first, second = (VarianceStabiliser.of(bracket.models[frame]) for frame in frames)
    matcher = Matcher.of(first, second, factor**2)
    return [matcher.grey(to_light(overviews[frame][0], bracket.models[frame])) for frame in frames]


def _large_movements(first: np.ndarray, warped: np.ndarray, factor: int) -> np.ndarray | None:
    """Flow that is too long for a block to find within its margin, where it explains the frames."""
    if factor == 1 or min(first.shape) < 32:
        return None
    first, warped = halve(first), halve(warped)
    flow = dense_flow(*to_bytes(first, warped), finest=1)
    followed = sample(warped, positions_of(np.eye(3), first.shape) + flow)
    before, after = (cv2.blur(squared(first - image), (9, 9)) for image in (warped, followed))
    flow *= 2 * factor
    length = np.abs(flow).max(axis=2)
    large = (length > _SHORTEST) & (length < _LONGEST) & (before > 3 * after + 4)
    if not large.any():
        return None
    flow *= (cv2.dilate(large.astype(np.uint8), np.ones((9, 9), np.uint8)) & (length < _LONGEST))[..., None]
    return cv2.resize(flow, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
