"""Optical flow for what a homography leaves unexplained, and the pixels that it finds occluded."""

from typing import NamedTuple

import cv2
import numpy as np

from tilehdr.align.homography import positions_of, translation
from tilehdr.align.matching import sample, sample_field, to_bytes
from tilehdr.box import Box

_CELL = 8
_CONTEXT = 40  # pixels of context that the flow gets around what moved
_RESAMPLING = 0.03  # of the squared gradient: the difference that interpolation leaves in a still scene
_MOVED = 3  # the mean squared difference, in σ², above which a cell has moved
_CLEARLY = 0.25  # the log of the ratio of squared errors by which flow must beat the homography
_ROUND_TRIP = 0.05  # of the flow's squared length: how far, beyond a pixel, the way back may miss the start
_POLISHED = 0.2  # the log of the ratio of squared errors by which a polish must help, over a wide window
_WIDE = 25  # pixels: in a narrow one, a polish would win by fitting the aliasing of a sharp edge


class Flow(NamedTuple):
    box: Box  # outside it the homography holds
    positions: np.ndarray  # (y, x, 2), in the second image
    occluded: np.ndarray  # (y, x)


class Effort(NamedTuple):
    """How closely flow is followed."""

    finest: int = 1  # the level of the pyramid at which it stops
    rough: bool = False  # with fewer patches, and no step at full size afterwards

    @property
    def less(self) -> "Effort":
        return Effort(self.finest + self.rough, True) if self.finest else Effort()


def dense_flow(first: np.ndarray, second: np.ndarray, finest: int, rough: bool = False) -> np.ndarray:
    """DIS flow between 8-bit images, down to pyramid level `finest`. A `rough` one takes half the time."""
    solver = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    solver.setFinestScale(finest)
    if rough:
        solver.setPatchStride(6)
        solver.setVariationalRefinementIterations(2)
    # DIS refuses, or crashes on, images too small or too thin for its pyramid.
    height, width = first.shape
    least = max(32, max(height, width) // 8)
    padding = (0, max(0, least - height), 0, max(0, least - width))
    first, second = (cv2.copyMakeBorder(image, *padding, cv2.BORDER_REPLICATE) for image in (first, second))
    return np.ascontiguousarray(solver.calc(first, second, None)[:height, :width])  # type: ignore[call-overload]


def residual_flow(
    first: np.ndarray,
    second: np.ndarray,
    homography: np.ndarray,
    rigid: np.ndarray,
    wanted: Box,
    effort: Effort,
    seed: np.ndarray | None,
    needed: np.ndarray | None = None,
) -> Flow | None:
    """Follow what moves in `wanted`, between matching images; None if nothing does.

    Flow is kept only where it explains the frames clearly better than `rigid`, since flow fitted to noise blurs a
    still scene.

    Parameters
    ----------
    rigid : (y, x, 2), the positions in `second` that `homography` and the layers give.
    seed : (y, x, 2), a rough flow to start from, before the homography.
    needed : bool (y, x). If given, only what moves near these pixels is followed.
    """
    still = sample(second, rigid)
    box = _moved_box(first, still, wanted, needed)
    if box is None:
        return None
    first, still, rigid = first[box.slices], still[box.slices], rigid[box.slices]
    placed = homography @ translation(box.left, box.top)
    grid = positions_of(np.eye(3), box.shape)
    started = sample(second, cv2.perspectiveTransform(grid if seed is None else grid + seed[box.slices], placed))
    pair = to_bytes(first, started)
    # The way back serves only as a check, so it can be coarser.
    forward, backward = dense_flow(*pair, *effort), dense_flow(*pair[::-1], *effort.less)
    reached = grid + forward
    if seed is not None:
        reached += sample_field(seed[box.slices], reached)
    positions, tolerance = cv2.perspectiveTransform(reached, placed), tolerance_of(first)
    followed = sample(second, positions)
    if not effort.rough:
        _polish(first, second, positions, followed, tolerance)
    follows = better(first, still, followed, tolerance)
    layered = _length_squared(rigid - positions_of(placed, box.shape)) > 0.01
    positions = cv2.copyTo(positions, follows, rigid.copy())
    forward = cv2.copyTo(forward, follows)
    backward = cv2.copyTo(backward, better(started, first, sample(first, grid + backward), tolerance))
    round_trip = forward + sample_field(backward, grid + forward)
    occluded = (_length_squared(round_trip) > 1 + _ROUND_TRIP * _length_squared(forward)) & (~layered | (follows > 0))
    return Flow(box, positions, occluded) if follows.any() or occluded.any() else None


def tolerance_of(image: np.ndarray) -> np.ndarray:
    """The squared difference to expect of a match: noise, and a tenth of a pixel."""
    along, down = (cv2.Sobel(image, -1, dx, 1 - dx, ksize=1, scale=0.5) for dx in (1, 0))
    return 1 + 0.01 * cv2.blur(cv2.patchNaNs(along * along + down * down, 0), (3, 3))


def errors(first: np.ndarray, warped: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Squared differences in tolerances. Where there are no data, that of a poor match."""
    return cv2.patchNaNs(np.square(first - warped) / tolerance, 4)


def _polish(
    first: np.ndarray, second: np.ndarray, positions: np.ndarray, followed: np.ndarray, tolerance: np.ndarray
) -> None:
    """Take a dense Lucas-Kanade step, in place, where it helps: leaves and ripples are smaller than DIS's patches."""
    before = errors(first, followed, tolerance)
    if not (cv2.blur(np.minimum(before, 4), (_WIDE, _WIDE)) > 2 * np.exp(_POLISHED) - 1).any():
        return
    mean, difference = cv2.patchNaNs((first + followed) / 2, 0), cv2.patchNaNs(first - followed, 0)
    along, down = (cv2.Sobel(mean, -1, dx, 1 - dx, ksize=1, scale=0.5) for dx in (1, 0))
    weight = 1 / (tolerance + 0.05 * np.square(difference))
    u, v = along * weight, down * weight
    products = u * along, u * down, v * down, u * difference, v * difference
    xx, xy, yy, x, y = (cv2.GaussianBlur(product, (7, 7), 1.5) for product in products)
    xx, yy = xx + 0.5, yy + 0.5
    determinant = xx * yy - xy * xy
    polished = positions + cv2.merge([(yy * x - xy * y) / determinant, (xx * y - xy * x) / determinant]).clip(-1, 1)
    again = sample(second, polished)
    old, new = (cv2.blur(each, (3, 3)) + 1 for each in (before, errors(first, again, tolerance)))
    helps = (cv2.blur(np.minimum(np.log(old / new), 1), (_WIDE, _WIDE)) > _POLISHED).view(np.uint8)
    cv2.copyTo(polished, helps, positions)
    cv2.copyTo(again, helps, followed)


def squared(difference: np.ndarray) -> np.ndarray:
    """0 where there are no data."""
    return cv2.patchNaNs(difference * difference, 0)


def _length_squared(vectors: np.ndarray) -> np.ndarray:
    return np.square(vectors[..., 0]) + np.square(vectors[..., 1])


def _moved_box(first: np.ndarray, warped: np.ndarray, wanted: Box, needed: np.ndarray | None) -> Box | None:
    """The box around the cells that differ by more than noise and resampling explain, if any is in `wanted`."""
    rows, columns = (first.shape[0] - 1) // _CELL, (first.shape[1] - 1) // _CELL
    if not rows or not columns:
        return None
    here = Box(0, 0, rows, columns).scale(_CELL)
    own = first[here.slices]
    right, below = first[: here.bottom, 1 : here.right + 1], first[1 : here.bottom + 1, : here.right]
    excess = squared(own - warped[here.slices]) - _RESAMPLING * (squared(own - right) + squared(own - below))
    moved = (cv2.resize(excess, (columns, rows), interpolation=cv2.INTER_AREA) > _MOVED).astype(np.uint8)
    # One cell alone is a glint or a leaf, which flow would not follow anyway.
    moved &= cv2.boxFilter(moved, -1, (3, 3), normalize=False) >= 3
    if needed is not None:
        near = cv2.dilate(needed[here.slices].view(np.uint8), np.ones((2 * _CELL + 1,) * 2, np.uint8))
        moved &= near[_CELL // 2 :: _CELL, _CELL // 2 :: _CELL]
    if not moved[wanted.shrink(_CELL).slices].any():
        return None
    left, top, width, height = cv2.boundingRect(moved)
    box = Box(top, left, top + height, left + width).scale(_CELL).intersect(wanted)
    return box.grow(_CONTEXT).intersect(Box.of(first.shape))


def better(first: np.ndarray, still: np.ndarray, followed: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """A uint8 mask of where `followed` is clearly closer to `first` than `still` is."""
    before, after = (cv2.blur(squared(first - image), (3, 3)) + tolerance for image in (still, followed))
    gain = cv2.blur(np.log(before / after), (5, 5))
    return ((gain > _CLEARLY) & np.isfinite(followed)).view(np.uint8)
