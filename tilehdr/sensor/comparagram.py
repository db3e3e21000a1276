"""Which code of one exposure shows the same light as which code of the next: Mann's comparagram, as a curve."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

SIDE = 768  # the longest side of the pictures that are compared
CODE = 1 / 255
_BINS = 48
_LEAST_CELLS = 24  # of a bin
_MOST_CELLS = 150_000
_LEAST_POINTS = 4  # of a comparagram
_LEAST_SHARED = 0.5  # of the cells, for two frames to show one scene
_HIGHEST_BLACK = 32 * CODE
_DARKEST, _BELOW_TOP = 1.5 * CODE, 4 * CODE  # beyond these, codes are cut off in part
_ALIKE = 6 * CODE  # Frames whose codes differ by less have one exposure.
_MOVED = 16 * CODE  # the mismatch from which a cell is taken to show two things
_MIXED = 0.1  # times the square of its contrast is how far the mean of a cell lies off the curve
_LEAST_ERROR = 0.25 * CODE  # of a bin, however many cells it has


class Comparagram(NamedTuple):
    """Points on the curve between two frames. Codes run from 0 to 1."""

    frames: tuple[int, int]  # the indices of the darker and the brighter
    dark: np.ndarray
    bright: np.ndarray
    error: np.ndarray  # the standard error of each point, across the curve


def reduced(image: np.ndarray, factor: int) -> np.ndarray:
    """The float32 means of an image's whole squares."""
    rows, columns = image.shape[0] // factor, image.shape[1] // factor
    whole = np.asarray(image[: rows * factor, : columns * factor], np.float32)
    return cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA) if factor > 1 else whole


def compare_frames(pictures: Sequence[np.ndarray]) -> tuple[list[Comparagram], float]:
    """Compare each frame with the next in brightness. The camera and the subjects may have moved.

    Parameters
    ----------
    pictures
        Small copies of the frames, in any order: (y, x) or (y, x, 3) codes from 0 to 1, and NaN where there are none.

    Returns
    -------
    comparagrams
        From dark to bright, of the neighbours that differ and that share some tones.
    top
        The code at which the frames saturate.
    """
    if len(pictures) < 2 or min(pictures[0].shape[:2]) < 16:
        return [], 1.0
    pictures = [np.atleast_3d(np.clip(picture, 0, 1, dtype=np.float32)) for picture in pictures]
    shared = np.isfinite(sum(picture[..., 0] for picture in pictures))
    means = [np.nanmean(picture[shared] if shared.any() else np.nan_to_num(picture)) for picture in pictures]
    order = np.argsort(means, kind="stable").tolist()
    top = _top_code(pictures[order[0]], pictures[order[-1]])
    found = [Comparagram(pair, *_points(pictures[pair[0]], pictures[pair[1]], top)) for pair in pairwise(order)]
    found = [each for each in found if len(each.dark) and np.quantile(each.bright - each.dark, 0.75) > _ALIKE]
    bottom = max(map(_bottom_code, found), default=0)
    kept = (Comparagram(each.frames, *np.array(each[1:])[:, each.dark > bottom]) for each in found)
    return [each for each in kept if len(each.dark) >= _LEAST_POINTS], top


def _bottom_code(points: Comparagram) -> float:
    """The code up to which two frames show a camera's black, whatever their exposures."""
    steps = np.log(points.bright / points.dark)
    stuck = (points.dark < _HIGHEST_BLACK) & (steps < 0.3 * np.median(steps))
    return float(points.dark[stuck].max(initial=-1) + 2 * CODE)


def _top_code(darkest: np.ndarray, brightest: np.ndarray) -> float:
    """Where the brightest frame piles up while the darkest shows tones. PQ seldom reaches its last code."""
    dark, bright = (values[np.isfinite(values)] for values in (darkest.max(axis=2), brightest.max(axis=2)))
    if not dark.size or not bright.size:
        return 1.0
    top = float(np.quantile(bright, 0.995))
    piled = np.mean(bright > top - CODE)
    lowest, highest = np.quantile(dark, [1 - 0.9 * piled, 1 - 0.1 * piled])
    is_ceiling = piled > 0.01 and np.quantile(dark, 0.9995) < top + 2 * _BELOW_TOP
    return top if is_ceiling and highest - lowest > 8 * CODE and 0.5 < top < 1 - _BELOW_TOP else 1.0


def _points(dark: np.ndarray, bright: np.ndarray, top: float) -> tuple[np.ndarray, ...]:
    """The median pair of codes, and its error, in each bin of their sum. Noise in either frame moves both alike."""
    expected, bright = _register(dark, bright)
    dark, bright, expected = (np.atleast_3d(cv2.GaussianBlur(image, (3, 3), 1)) for image in (dark, bright, expected))
    greys = [image.mean(axis=2) for image in (dark, bright)]
    contrast = sum(cv2.morphologyEx(grey, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) for grey in greys)
    moved = cv2.blur(np.nan_to_num(np.abs(expected[..., 0] - greys[1])), (5, 5))
    # Cameras mix the channels of strong colours, and compression does, so those follow the curve less well.
    cost = contrast + moved + 0.3 * (np.ptp(dark, axis=2) + np.ptp(bright, axis=2))
    usable = np.broadcast_to((np.isfinite(cost) & (moved < _MOVED))[..., None], dark.shape)
    if usable.mean() < _LEAST_SHARED * np.isfinite(cost).mean():  # as across a cut in a clip
        return np.empty(0), np.empty(0), np.empty(0)
    usable = usable & _lattice(cost.shape)[..., None]
    low, high, cost = dark[usable], bright[usable], np.broadcast_to(cost[..., None], usable.shape)[usable]
    bins = (_BINS * np.sqrt((low + high) / 2)).astype(np.uint8)
    order = np.argsort(bins, kind="stable")
    points = []
    for members in np.split(order, np.flatnonzero(np.diff(bins[order])) + 1):
        if len(members) >= _LEAST_CELLS:
            count = max(len(members) // 3, _LEAST_CELLS - 1)
            best = members[np.argpartition(cost[members], count)[:count]]
            # A median stays true while less than half of its values are cut off.
            lower, upper = np.median(low[best]), np.median(high[best])
            # Neighbouring cells err together, so their number counts for little.
            scatter = 0.75 * np.median(np.abs(high[best] - low[best] - upper + lower)) / (count / _LEAST_CELLS) ** 0.25
            if lower > _DARKEST and upper < top - _BELOW_TOP:
                points.append((lower, upper, np.hypot(scatter, _LEAST_ERROR) + _MIXED * np.median(cost[best]) ** 2))
    return tuple(np.reshape(points, (-1, 3)).T.astype(float))


def _lattice(shape: tuple[int, ...]) -> np.ndarray:
    """Every cell of a small picture, and evenly spread ones of a larger one."""
    chosen, step = np.zeros(shape, bool), 1 if shape[0] * shape[1] < _MOST_CELLS else 2
    chosen[::step, ::step] = True
    return chosen


def _register(dark: np.ndarray, bright: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The darker frame's grey with the brighter's histogram, and the brighter frame warped onto it by optical flow."""
    first, second = dark.mean(axis=2), bright.mean(axis=2)
    shared = np.isfinite(first + second)
    if not shared.any():
        return first, bright
    ranks = np.linspace(0, 1, 513)
    low, high = (np.quantile(grey[shared], ranks) for grey in (first, second))
    expected = np.interp(first, low, high).astype(np.float32)
    return expected, cv2.remap(bright, follow(expected, second), None, cv2.INTER_LINEAR, borderValue=(np.nan,) * 4)


def follow(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where each pixel of one grey picture, from 0 to 1, lies in another like it: (y, x, 2), for `cv2.remap`."""
    positions = np.dstack([*np.indices(first.shape, np.float32)][::-1])
    if min(first.shape) < 32:
        return positions
    flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    flow.setFinestScale(1)
    flow.setVariationalRefinementIterations(0)  # It would explain a difference of brightness by motion.
    shared = np.isfinite(first + second)
    one, other = (np.where(shared, 255 * np.sqrt(grey.clip(0, 1)), 0).astype(np.uint8) for grey in (first, second))
    return positions + flow.calc(one, other, np.empty(0))
