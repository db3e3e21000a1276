"""Which view shows each direction: graph cuts through the overlaps, round what differs in them."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.stitch.reduced import Reduced, sample, sample_mask
from tilehdr.stitch.view import filled

_MARGIN = 2  # cells at a picture's edge that it leaves to others, so that there is room to fade
_ALIKE, _MOVED = 0.03, 0.15  # differences of the log of the light
# What a seam pays for a cell, where one that is alike costs 1. OpenCV holds a view to its own cells with 10,000.
_DEAREST, _AMONG_MOVED, _OFF_CENTRE = 1000, 30, 4
_SQUARE = np.ones((3, 3), np.uint8)


def cut_seams(
    logs: Sequence[Reduced], sound: Sequence[np.ndarray], pairs: Sequence[tuple[int, int]]
) -> list[np.ndarray]:
    """For each view, the cells that it keeps. `pairs` overlap, and are cut in this order; `sound` is not clipped."""
    kept = []
    for own in logs:
        shown = own.view.shown(own.box, own.scale)
        kept.append(cv2.erode(shown, _SQUARE, iterations=_MARGIN, borderValue=0) > 0)
    wanted = [
        (filled(own.view.included, own.box, own.scale) > 0) & cells for own, cells in zip(logs, kept, strict=True)
    ]
    for first, second in (*pairs, *(pair[::-1] for pair in pairs)):
        if wanted[second].any():
            kept[first] &= wanted[first] | ~sample_mask(wanted[second], logs[first].locate(logs[second]))
    for first, second in pairs:
        one, other = logs[first], logs[second]
        places = one.locate(other)
        theirs = sample_mask(kept[second], places)
        if not (common := kept[first] & theirs).any():
            continue
        left, top, width, height = cv2.boundingRect(common.astype(np.uint8))
        box = Box(top, left, top + height, left + width).grow(2).intersect(one.box).slices
        seen = sample(other.image, places)
        # What one clips and the other shows at least as bright is the other's.
        gain, their_sound = seen[..., 1] - one.image[..., 1], sample_mask(sound[second], places)
        own = kept[first] & ~_opened(common & ~sound[first] & their_sound & (gain > -_MOVED))
        theirs &= ~_opened(common & sound[first] & ~their_sound & (gain < _MOVED))
        kept[first][box] = _cut(_costs(one, other, places, seen)[box], own[box], theirs[box])
        kept[second] &= ~sample_mask(kept[first], other.locate(one))
        # Rounding to cells leaves slivers along earlier seams.
        kept[first], kept[second] = _opened(kept[first]), _opened(kept[second])
    return kept


def _opened(cells: np.ndarray) -> np.ndarray:
    """Without specks and slivers."""
    return cv2.morphologyEx(cells.astype(np.uint8), cv2.MORPH_OPEN, _SQUARE) > 0


def claim(kept: np.ndarray) -> np.ndarray:
    """How many cells deep each lies within the kept ones; negative outside. The view with the greatest is shown."""
    inside, outside = (cv2.distanceTransform(cells.astype(np.uint8), cv2.DIST_L2, 5) for cells in (kept, ~kept))
    return np.where(kept, inside - 0.5, 0.5 - outside).clip(-max(kept.shape), max(kept.shape))


def _costs(one: Reduced, other: Reduced, places: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Of a seam through each of one's cells. `theirs` is what the other shows there."""
    inside = sample_mask(np.ones(other.box.shape), places)
    # Differences in what is nearly black are noise.
    floor = np.median(one.image[inside]) - 4
    difference = np.abs(np.maximum(one.image, floor) - np.maximum(theirs, floor)).max(axis=2) * inside
    costs = np.minimum((cv2.dilate(difference, _SQUARE, iterations=_MARGIN) / _ALIKE) ** 2, _DEAREST)
    # A seam between the two places of something that moved would show it twice.
    moved = _opened(difference > _MOVED).astype(np.uint8)
    if moved.any():
        costs += _AMONG_MOVED * cv2.fillConvexPoly(np.zeros_like(moved), cv2.convexHull(cv2.findNonZero(moved)), 1)
    own, their = _depth(one.cells, one), _depth(places, other)
    return costs + _OFF_CENTRE * ((own - their) / (own + their)) ** 2


def _depth(cells: np.ndarray, own: Reduced) -> np.ndarray:
    (height, width), x, y = own.box.shape, cells[..., 0], cells[..., 1]
    return np.minimum(np.minimum(x + 1, width - x), np.minimum(y + 1, height - y)).clip(1)


def _cut(costs: np.ndarray, own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The own cells that are left. OpenCV's cost is the squared difference of two pictures, so it gets such a pair."""
    pictures = np.zeros((2, *costs.shape, 3), np.float32)
    pictures[0, ..., 0] = np.sqrt(costs)
    masks: Any = [cells.astype(np.uint8) * 255 for cells in (own, theirs)]
    finder = cv2.detail.GraphCutSeamFinder("COST_COLOR")
    return finder.find(list(pictures), [(0, 0), (0, 0)], masks)[0].get() > 0
