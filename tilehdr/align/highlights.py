"""The samples that the reference clips, taken from a shorter frame with no false colour.

The shorter frame gives a pixel's ratios between colours, and the reference's unclipped samples give its brightness.
Where the shorter frame saw something else, or nothing, similar pixels nearby give those ratios, or failing
them the white balance.
"""

from functools import cache

import cv2
import numpy as np

from tilehdr.align.kriging import colour_indices
from tilehdr.jit import kernel
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.stabiliser import Trust, VarianceStabiliser

# The confidence that a pixel's motion earns, by its Trust. Beyond a frame's edge its mirror image is a fair hint.
_PRIOR = np.array([0.2, 0.3, 1, 1], np.float32)
_TOLERANCE = 0.12  # the relative difference between the frames at which confidence is a half
_SURE = 0.8  # from this confidence up the shorter frame is used as it is
_USELESS = 0.05  # and below this a pixel is no donor
_SLIP = 0.04  # of the squared central difference: what a slip of a fraction of a pixel leaves
_SIMILAR = 0.05  # the difference in the reference, over its clip level, at which a donor counts a quarter
_RIM = 0.05  # the weight of a donor that is unclipped where the pixel is clipped
_WHITE = 3e-4  # the donors' weight, each at most 1, below which a highlight fades to white
_DIAGONAL = 0.35  # the weight of a diagonal neighbour
_DOUBT = 4.0  # times its noise variance, which a squared change of brightness must exceed


def _spiral(count: int, reach: float) -> np.ndarray:
    """Offsets (y, x) in all directions, denser near the centre."""
    turn = np.arange(count)
    radius, angle = 1 + (reach - 1) * (turn / count) ** 2, turn * np.pi * (3 - 5**0.5)
    return np.rint([radius * np.sin(angle), radius * np.cos(angle)]).astype(np.int64).T.copy()


DONORS = _spiral(64, 24)


def fill_highlights(
    known: np.ndarray,
    clipped: np.ndarray,
    warped: np.ndarray,
    curve: VarianceStabiliser,
    bracket: Bracket,
    trust: np.ndarray,
    last: bool,
) -> None:
    """Correct a shorter frame, and its trust, in place, where the reference is clipped and so cannot overrule it.

    Parameters
    ----------
    known : float32 light (plane, y, x): the reference, filled from the frames between it and this one.
    clipped : bool (plane, y, x), the samples of `known` that are only lower bounds.
    warped, curve : the shorter frame's light on the reference's grid, and its noise.
    trust : uint8 (y, x).
    last : whether no frame is shorter. Otherwise what is in doubt is left to the next.
    """
    highlights = clipped.any(axis=0)
    if not highlights.any():
        return
    np.copyto(warped, known, where=np.isnan(warped))
    excess: np.ndarray = np.empty(highlights.shape, np.float32)
    _excess(known, clipped, warped, curve.clip, curve.gain, curve.floor, excess)
    excess = cv2.GaussianBlur(cv2.patchNaNs(excess, 0), (5, 5), 0)
    confidence = _PRIOR[trust] / (1 + np.maximum(excess, 0) / np.float32(_TOLERANCE**2))
    guide = warped.copy()
    _transfer(known, clipped, guide, curve.clip, curve.gain, curve.floor, *neighbours(bracket.layout), warped)
    if not last:
        trust[highlights & (confidence < 0.5)] = Trust.NONE
        if trust.max() < Trust.EXACT:
            # Interpolation beside clipped samples falls short, and would pass for a measurement.
            for plane, clip in zip(warped, curve.clip, strict=True):
                saturated = (plane >= clip).view(np.uint8)
                trust[highlights & (cv2.dilate(saturated, np.ones((3, 3), np.uint8)) > saturated)] = Trust.NONE
    elif (wanted := highlights & (confidence < _SURE)).any():
        _mend(known, clipped, warped, np.where(highlights, confidence, 1), wanted, bracket)
        trust[wanted] = Trust.DOUBTFUL


def _mend(
    known: np.ndarray,
    clipped: np.ndarray,
    warped: np.ndarray,
    confidence: np.ndarray,
    wanted: np.ndarray,
    bracket: Bracket,
) -> None:
    """Blend the `wanted` pixels' clipped samples with what they borrow, as far as confidence in them is lacking."""
    bound = np.float32(np.median(known[:, wanted][clipped[:, wanted]]))
    cut = known / bound
    # Pixels at the rim of a clipped area are barely above the clip level: tell them from those deep inside.
    depth = cv2.blur(cut.mean(axis=0), (5, 5))
    rows, columns = np.nonzero(wanted)
    # Without a white balance, the scene is taken to be grey on average.
    neutral = np.array(bracket.neutral or np.nanmean(cut[:, ::4, ::4], axis=(1, 2)).clip(1e-3), np.float32)
    guess = _whitened(cut[:, wanted], clipped[:, wanted], neutral, colour_indices(bracket.layout)).T.copy()
    donors = np.where(clipped, warped / bound, cut)
    _borrow(
        cut,
        clipped,
        depth,
        donors,
        np.maximum(confidence - np.float32(_USELESS), 0),
        rows.copy(),
        columns.copy(),
        DONORS,
        guess,
    )
    own = warped[:, wanted]
    warped[:, wanted] = np.where(clipped[:, wanted], own + (bound * guess.T - own) * (1 - confidence[wanted]) ** 2, own)


def _whitened(cut: np.ndarray, clipped: np.ndarray, neutral: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """(plane, n) pixels with their clipped samples raised towards white: the guess for light that no frame saw."""
    balanced = cut / neutral[:, None]
    unclipped = (balanced * ~clipped).sum(axis=0) / np.maximum((~clipped).sum(axis=0), 1)
    others = (colours[:, None] != colours).astype(np.float32)
    opposed = others @ balanced / np.maximum(others.sum(axis=1, keepdims=True), 1)
    white = balanced.max(axis=0) * cut.min(axis=0).clip(0, 1) ** 4
    return (np.maximum(np.maximum(balanced, opposed), np.maximum(unclipped, white)) * neutral[:, None]).astype(
        np.float32
    )


@cache
def neighbours(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The samples around each plane's, itself included: (plane, n, 4) of their plane, y, x and colour; and weights."""
    period, colours = layout.period, colour_indices(layout)
    places, weights = [], []
    for site in range(layout.planes):
        row, column = divmod(site, period) if layout.is_mosaic else (0, 0)
        for dy, dx in np.ndindex(3, 3):
            (y, down), (x, along) = divmod(row + dy - 1, period), divmod(column + dx - 1, period)
            steps = abs(dy - 1) + abs(dx - 1)
            if layout.is_mosaic:
                places.append((down * period + along, y, x, colours[down * period + along]))
                weights.append(_DIAGONAL if steps == 2 else 1)
            elif steps < 2:
                places += [(plane, y, x, colour) for plane, colour in enumerate(colours)]
                weights += [_DIAGONAL**2 if steps else 1] * layout.planes
    return np.reshape(places, (layout.planes, -1, 4)), np.reshape(weights, (layout.planes, -1)).astype(np.float32)


@kernel
def _excess(
    known: np.ndarray,
    clipped: np.ndarray,
    warped: np.ndarray,
    clip: np.ndarray,
    gain: np.ndarray,
    floor: np.ndarray,
    out: np.ndarray,
) -> None:
    """The squared relative difference that neither clipping nor noise explains."""
    planes, height, width = known.shape
    for y in range(height):
        for x in range(width):
            out[y, x] = 0
        for plane in range(planes):
            limit, slope, base = clip[plane], gain[plane], floor[plane]
            for x in range(width):
                first, second = known[plane, y, x], min(warped[plane, y, x], limit)
                second = min(first, second) if clipped[plane, y, x] else second
                level = max(first, second, limit / np.float32(128))
                unexplained = (first - second) * (first - second) - np.float32(2.5) * (slope * level + base)
                along = known[plane, y, min(x + 1, width - 1)] - known[plane, y, max(x - 1, 0)]
                down = known[plane, min(y + 1, height - 1), x] - known[plane, max(y - 1, 0), x]
                unexplained = max(
                    unexplained - np.float32(_SLIP) * (along * along + down * down), min(unexplained, np.float32(0))
                )
                out[y, x] += unexplained / (level * level * np.float32(planes))


@kernel
def _transfer(
    known: np.ndarray,
    clipped: np.ndarray,
    guide: np.ndarray,
    clip: np.ndarray,
    gain: np.ndarray,
    floor: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Give each clipped sample the guide's value, times the ratio of the reference to the guide around it.

    Each colour has a ratio of its own. Their mean counts as far as it stands out from their scatter and the noise.
    """
    planes, height, width = known.shape
    zero, one, two = np.float32(0), np.float32(1), np.float32(2)
    sums, totals = np.empty((2, places[:, :, 3].max() + 1), np.float32)
    # Deep in a highlight, no neighbour measures the ratio or bounds it, and the guide stands as it is.
    telling = np.zeros((height + 2, width + 2), np.bool_)
    for site in range(planes):
        for y in range(height):
            line = telling[y + 1, 1:]
            for x in range(width):
                line[x] |= ~clipped[site, y, x] | (guide[site, y, x] < known[site, y, x])
    near = np.empty(width, np.bool_)
    for y in range(height):
        for x in range(width + 2):
            telling[y, x] |= telling[y + 1, x] | telling[y + 2, x]
        for x in range(width):
            near[x] = telling[y, x] | telling[y, x + 1] | telling[y, x + 2]
        for site in range(planes):
            for x in range(width):
                if not (near[x] and clipped[site, y, x]):
                    continue
                value = guide[site, y, x]
                for colour in range(len(sums)):
                    sums[colour] = totals[colour] = 0
                noise, dark = zero, known[site, y, x] / np.float32(128)
                bounds = limits = zero
                for at in range(places.shape[1] if value < clip[site] else 0):
                    plane, colour, weight = places[site, at, 0], places[site, at, 3], weights[site, at]
                    v = np.uint32(min(max(y + places[site, at, 1], 0), height - 1))
                    u = np.uint32(min(max(x + places[site, at, 2], 0), width - 1))
                    first, second = known[plane, v, u], guide[plane, v, u]
                    level = (max(first, zero) + max(second, zero)) / two + dark
                    if clipped[plane, v, u]:
                        if second < first:
                            bounds += weight * (first - second) / level
                            limits += weight
                    elif second < clip[plane] and first == first:
                        sums[colour] += weight * (first - second) / level
                        totals[colour] += weight
                        noise += weight * weight * (gain[plane] * level + floor[plane]) / (level * level)
                total = change = square = zero
                for colour in range(len(sums)):
                    if totals[colour] > 0:
                        total += totals[colour]
                        change += sums[colour]
                        square += sums[colour] * sums[colour] / totals[colour]
                if total > 0:
                    change /= total
                    power = change * change
                    change *= max(
                        one - max(np.float32(_DOUBT) * noise / (total * total), square / total - power) / power, zero
                    )
                if limits > 0:
                    # Clipped samples are lower bounds: they tell only that the guide is too dark.
                    change += max(bounds / limits - change, zero) * limits / (limits + total)
                value *= (two + change) / (two - change) if abs(change) < np.float32(1.9) else one
                out[site, y, x] = max(value, known[site, y, x])


@kernel
def _borrow(
    cut: np.ndarray,
    clipped: np.ndarray,
    depth: np.ndarray,
    light: np.ndarray,
    confidence: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    donors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Average the `light` of similar pixels, each scaled as a whole to fit what the reference, `cut`, knows here.

    `out` comes with the guess that stands if no donor is alike. Deep inside a highlight, the spiral is widened.
    """
    planes, height, width = cut.shape
    sums = np.empty(planes)
    for pixel in range(len(rows)):
        y, x = rows[pixel], columns[pixel]
        for plane in range(planes):
            sums[plane] = 0
        total, spread = 0.0, 1
        while total < _WHITE and spread < 10:
            for index in range(len(donors)):
                v, u = y + spread * donors[index, 0], x + spread * donors[index, 1]
                if not (0 <= v < height and 0 <= u < width and confidence[v, u] > 0):
                    continue
                here, there, least, distance, share = 0.2, 0.2, 0.0, 2 * (depth[y, x] - depth[v, u]) ** 2, 1.0
                for plane in range(planes):
                    distance += (cut[plane, y, x] - cut[plane, v, u]) ** 2 / planes
                    if clipped[plane, y, x]:
                        least = max(least, cut[plane, y, x] / max(light[plane, v, u], 0.01))
                        share = share if clipped[plane, v, u] else _RIM
                    else:
                        here += max(cut[plane, y, x], 0)
                        there += max(light[plane, v, u], 0)
                scale = max(here / there, least)
                weight = share * (confidence[v, u] / (1 + distance / _SIMILAR**2)) ** 2 / np.sqrt(1 + index)
                if weight > 0 and least < 3:  # not NaN, where the reference has no data
                    total += weight
                    for plane in range(planes):
                        sums[plane] += weight * np.sqrt(max(scale * light[plane, v, u], 0))
            spread *= 3
        white = max(_WHITE - total, 0)
        for plane in range(planes):
            out[pixel, plane] = ((sums[plane] + white * np.sqrt(max(out[pixel, plane], 0))) / (total + white)) ** 2
