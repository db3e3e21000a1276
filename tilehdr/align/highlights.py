"""What to show where the reference is clipped and the shorter frame saw something else, or nothing.

Such a pixel borrows from similar ones nearby that the shorter frame did see. All its planes are decided together
and none goes below the clip level, which is what keeps coloured fringes and dark holes away.
"""

import cv2
import numpy as np

from tilehdr.jit import kernel
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.stabiliser import Trust, VarianceStabiliser

# The confidence that a pixel's motion earns, by its Trust. Beyond a frame's edge its mirror image is a fair hint.
_PRIOR = np.array([0.2, 0.3, 1, 1], np.float32)
_TOLERANCE = 0.12  # the relative difference between the frames at which confidence is a half
_SLIP = 16  # plane pixels around doubtful motion in which the frames may have slipped
_SURE = 0.8  # from this confidence up the shorter frame is used as it is
_SIMILAR = 0.05  # the difference in the reference, over its clip level, at which a donor counts a quarter


def _spiral(count: int, reach: float) -> np.ndarray:
    """Offsets (y, x) in all directions, denser near the centre."""
    turn = np.arange(count)
    radius, angle = 1 + (reach - 1) * (turn / count) ** 2, turn * np.pi * (3 - 5**0.5)
    return np.rint([radius * np.sin(angle), radius * np.cos(angle)]).astype(np.int64).T.copy()


DONORS = _spiral(64, 24)


def vet_highlights(
    reference: np.ndarray,
    own: VarianceStabiliser,
    warped: np.ndarray,
    other: VarianceStabiliser,
    layout: Layout,
    trust: np.ndarray,
    last: bool,
) -> None:
    """Correct a shorter frame, and its trust, where the reference is clipped and so cannot overrule it.

    What is in doubt is left to the still shorter frames; the `last` of them has it mended.
    """
    clipped = (reference >= own.clip[:, None, None]).any(axis=0)
    if not clipped.any():
        return
    if trust.min() < Trust.WARPED:
        np.copyto(warped, reference, where=np.isnan(warped))
        confidence = _PRIOR[trust] * _agreement(reference, own, warped, other)
        if (doubtful := trust == Trust.DOUBTFUL).any():
            near = cv2.dilate(doubtful.view(np.uint8), np.ones((2 * _SLIP + 1,) * 2, np.uint8)).view(bool)
            _keep_colour(reference, own, warped, other, layout, near)
        if last:
            wanted = clipped & (confidence < _SURE)
            _mend(reference, own, warped, confidence, wanted)
            trust[wanted] = Trust.DOUBTFUL
        else:
            trust[clipped & (confidence < 0.5)] = Trust.NONE
    if not last and trust.max() < Trust.EXACT:
        # Interpolation beside clipped samples falls short, and would pass for a measurement.
        for plane, clip in zip(warped, other.clip, strict=True):
            saturated = (plane >= clip).view(np.uint8)
            trust[clipped & (cv2.dilate(saturated, np.ones((3, 3), np.uint8)) > saturated)] = Trust.NONE


def _agreement(
    reference: np.ndarray, own: VarianceStabiliser, warped: np.ndarray, other: VarianceStabiliser
) -> np.ndarray:
    """From 1 down to 0: how well a shorter frame fits what the reference saw, or knows to be above its clip level."""
    excess = np.empty(reference.shape[1:], np.float32)
    _excess(reference, warped, own.clip, own.gain + other.gain, own.floor + other.floor, excess)
    nearby = cv2.GaussianBlur(cv2.patchNaNs(excess, 0), (5, 5), 0)
    return 1 / (1 + np.maximum(nearby, 0) / np.float32(_TOLERANCE**2))


def _keep_colour(
    reference: np.ndarray,
    own: VarianceStabiliser,
    warped: np.ndarray,
    other: VarianceStabiliser,
    layout: Layout,
    where: np.ndarray,
) -> None:
    """Scale the samples that will fill the reference as its unclipped neighbours differ from the shorter frame.

    The planes of one pixel come from two frames, and any slip between those would show as colour.
    """
    clip, gain, floor = (value[:, None, None] for value in (own.clip, own.gain + other.gain, own.floor + other.floor))
    known, dark = reference < clip, clip / 32
    level = np.maximum(warped, 0) + dark
    change = np.log((np.maximum(np.where(known, reference, clip), 0) + dark) / level)
    telling = (known | (change > 0)).astype(np.float32)  # a clipped sample tells only if the other is too dark
    change = _spread(change * telling, layout) / (_spread(telling, layout) + 0.06)
    change = change * change**2 / (change**2 + 2 * (gain * clip + floor) / clip**2)  # leave out what noise explains
    np.copyto(warped, level * np.exp(change) - dark, where=where & ~known & (warped < other.clip[:, None, None]))


def _spread(planes: np.ndarray, layout: Layout) -> np.ndarray:
    """Blur over neighbouring samples of every colour."""
    if not layout.is_mosaic:
        return cv2.GaussianBlur(planes.mean(axis=0), (3, 3), 0.5)[None]
    return layout.split(cv2.GaussianBlur(layout.join(planes), (7, 7), 0.8))


def _mend(
    reference: np.ndarray, own: VarianceStabiliser, warped: np.ndarray, confidence: np.ndarray, wanted: np.ndarray
) -> None:
    """Blend the `wanted` pixels of `warped` with what they borrow, as far as confidence in them is lacking."""
    cut = np.minimum(reference / own.clip[:, None, None], 1)
    # Pixels at the rim of a clipped area are barely above the clip level: tell them from those deep inside.
    depth = cv2.blur(cut.mean(axis=0), (5, 5))
    rows, columns = np.nonzero(wanted)
    guess = np.empty((len(rows), len(cut)), np.float32)
    _borrow(cut, depth, warped, own.clip, confidence, rows.copy(), columns.copy(), DONORS, guess)
    floor = np.where(cut[:, wanted] >= 1, own.clip[:, None], -np.inf)
    warped[:, wanted] = guess.T + (np.maximum(warped[:, wanted], floor) - guess.T) * confidence[wanted]


@kernel
def _excess(
    reference: np.ndarray, warped: np.ndarray, clip: np.ndarray, gain: np.ndarray, floor: np.ndarray, out: np.ndarray
) -> None:
    """The squared relative difference below the reference's clip level, less what noise explains."""
    planes, height, width = reference.shape
    for y in range(height):
        for x in range(width):
            out[y, x] = 0
        for plane in range(planes):
            limit, slope, base = clip[plane], gain[plane], floor[plane]
            for x in range(width):
                first, second = min(reference[plane, y, x], limit), min(warped[plane, y, x], limit)
                level = max(first, second, limit / np.float32(16))
                unexplained = (first - second) * (first - second) - np.float32(2) * (slope * level + base)
                out[y, x] += unexplained / (level * level * np.float32(planes))


@kernel
def _borrow(
    cut: np.ndarray,
    depth: np.ndarray,
    known: np.ndarray,
    clip: np.ndarray,
    confidence: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    donors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Average the donors' light, each scaled to the planes that the reference did not clip here."""
    planes, height, width = cut.shape
    sums, weights = np.empty(planes), np.empty(planes)
    for pixel in range(len(rows)):
        y, x = rows[pixel], columns[pixel]
        for plane in range(planes):
            sums[plane], weights[plane] = 1e-12, 1e-12
        for index in range(len(donors)):
            v, u = y + donors[index, 0], x + donors[index, 1]
            if not (0 <= v < height and 0 <= u < width and confidence[v, u] > 0):
                continue
            here, there, distance = 0.2, 0.2, 2 * (depth[y, x] - depth[v, u]) ** 2
            for plane in range(planes):
                distance += (cut[plane, y, x] - cut[plane, v, u]) ** 2 / planes
                if cut[plane, y, x] < 1:
                    here += max(cut[plane, y, x], 0)
                    there += max(known[plane, v, u], 0) / clip[plane]
            weight = (confidence[v, u] / (1 + distance / _SIMILAR**2)) ** 2 / np.sqrt(1 + index)
            if not weight > 0:  # the reference has no data there
                continue
            for plane in range(planes):
                if cut[plane, y, x] >= 1:
                    share = weight if cut[plane, v, u] >= 1 else weight / 20
                    sums[plane] += share * np.sqrt(max(known[plane, v, u] * here / (there * clip[plane]), 1))
                    weights[plane] += share
        for plane in range(planes):
            out[pixel, plane] = clip[plane] * cut[plane, y, x] * (sums[plane] / weights[plane]) ** 2
