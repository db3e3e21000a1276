"""The motion of each frame as a whole, from the overviews."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from tilehdr.align.flow import dense_flow, sample_field, squared
from tilehdr.align.homography import Edges, enlarge, positions_of, project, reach, refine, translation
from tilehdr.align.matching import Matcher, sample, to_bytes
from tilehdr.box import Box
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.stabiliser import Curve, to_light

_SEARCH_PIXELS = 60_000  # the first guess is made on an image of at most this size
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


def estimate_motions(bracket: Bracket, overviews: Sequence[np.ndarray], factor: int) -> list[Motion]:
    """Match each frame to its neighbour in exposure, since frames many stops apart share little, and chain them."""
    responses = bracket.responses
    curves = [Curve.of(response) for response in responses]
    motions = [Motion()] * len(responses)
    placed = {bracket.reference: np.eye(3)}
    for index in bracket.outwards():
        partner = min(
            placed, key=lambda other: round(abs(np.log2(responses[other].exposure / responses[index].exposure)))
        )
        matcher = Matcher.of(curves[partner], curves[index], factor**2)
        first, second = (matcher.grey(to_light(overviews[frame][0], responses[frame])) for frame in (partner, index))
        step = global_motion(first, second)
        if step is None:
            motions[index] = Motion(found=False)
            continue
        placed[index] = step @ placed[partner]
        homography = enlarge(placed[index], factor)
        if reach(homography, bracket.plane_shape) < _STILL:
            homography = np.eye(3)
        if partner != bracket.reference:
            first = sample(first, positions_of(placed[partner], first.shape))
        flow = _large_movements(first, sample(second, positions_of(placed[index], first.shape)), factor)
        motions[index] = Motion(tuple(map(tuple, homography.tolist())), True, flow)
    return motions


def global_motion(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """The homography from one matching image to another, or None if they show different things."""
    if min(first.shape) < 16:
        return np.eye(3)
    levels = [(first, second)]
    while levels[-1][0].size > _SEARCH_PIXELS and min(levels[-1][0].shape) >= 64:
        levels.append((_halve(levels[-1][0]), _halve(levels[-1][1])))
    small, other = levels.pop()
    edges = Edges.of(small)
    if len(edges.points) < 16:
        return np.eye(3)
    guesses = [np.eye(3), *_guesses(small, other, edges)]
    homography = min((refine(edges, other, guess) for guess in guesses), key=lambda fit: edges.misfit(other, fit))
    if edges.misfit(other, np.eye(3)) < edges.misfit(other, homography) + 0.005:
        homography = np.eye(3)
    if not _related(small, sample(other, positions_of(homography, small.shape))):
        return None
    for image, other in reversed(levels):
        homography = refine(Edges.of(image), other, enlarge(homography, 2))
    return homography


def _halve(image: np.ndarray) -> np.ndarray:
    even = image[: image.shape[0] // 2 * 2, : image.shape[1] // 2 * 2]
    return cv2.GaussianBlur(cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), (3, 3), 0.6) * 1.5


def _guesses(first: np.ndarray, second: np.ndarray, edges: Edges) -> list[np.ndarray]:
    """Homographies fitted to dense flow, started from no motion and from the peak of the phase correlation."""
    pair = [image.astype(np.float32) for image in to_bytes(first, second)]
    window = cv2.createHanningWindow(first.shape[::-1], cv2.CV_32F)
    shift = cv2.phaseCorrelate(pair[0] - pair[0].mean(), pair[1] - pair[1].mean(), window)[0]
    starts = [np.eye(3), translation(*shift)] if 4 < np.hypot(*shift) < max(first.shape) / 2 else [np.eye(3)]
    steepness = np.square(edges.gradients).sum(axis=1)
    points = edges.points[steepness >= np.median(steepness)][::3]
    columns, rows = points.T.astype(int)
    guesses = []
    for start in starts if len(points) >= 8 else []:
        flow = dense_flow(*to_bytes(first, sample(second, positions_of(start, first.shape))), finest=1)
        fit = cv2.findHomography(points, project(start, points + flow[rows, columns]), cv2.RANSAC, 0.7, maxIters=300)[0]
        if fit is not None and reach(fit, first.shape) < max(first.shape) / 2:
            guesses.append(fit)
    return guesses


def _related(first: np.ndarray, warped: np.ndarray) -> bool:
    """Whether the images' detail correlates, or neither has enough of it to tell."""
    detail = [image - cv2.blur(np.nan_to_num(image), (9, 9)) for image in (first, warped)]
    seen = cv2.erode(np.isfinite(first + warped).astype(np.uint8), np.ones((9, 9), np.uint8)) > 0
    if not seen.any():
        return True  # layers that do not overlap
    one, other = (np.tanh(image[seen] / 8) * 8 for image in detail)
    return bool(np.mean((one - other) ** 2) < 3 + 0.85 * np.mean(one**2 + other**2))


def _large_movements(first: np.ndarray, warped: np.ndarray, factor: int) -> np.ndarray | None:
    """Flow that is too long for a block to find within its margin, where it explains the frames."""
    if factor == 1 or min(first.shape) < 32:
        return None
    first, warped = _halve(first), _halve(warped)
    flow = dense_flow(*to_bytes(first, warped), finest=1)
    followed = sample(warped, positions_of(np.eye(3), first.shape) + flow)
    before, after = (cv2.blur(squared(first - image), (9, 9)) for image in (warped, followed))
    flow *= 2 * factor
    length = np.abs(flow).max(axis=2)
    large = (length > 16) & (length < _LONGEST) & (before > 3 * after + 4)
    if not large.any():
        return None
    flow *= (cv2.dilate(large.astype(np.uint8), np.ones((9, 9), np.uint8)) & (length < _LONGEST))[..., None]
    return cv2.resize(flow, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
