"""The samples that the reference clips, taken from a shorter frame with no false colour.

The shorter frame gives a pixel's ratios between colours, and the reference's unclipped samples give its brightness.
"""

from functools import cache

import cv2
import numpy as np

from tilehdr.align.borrowing import borrow
from tilehdr.align.kriging import colour_indices
from tilehdr.jit import inlined, kernel
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.stabiliser import Trust, VarianceStabiliser
from tilehdr.simd import advance, pointer

# The confidence that a pixel's motion earns, by its Trust. Beyond a frame's edge its mirror image is a fair hint.
_PRIOR = np.array([0.2, 0.3, 1, 1], np.float32)
_TOLERANCE = 0.12  # the relative difference between the frames at which confidence is a half
_SURE = 0.8  # from this confidence up the shorter frame is used as it is
_SLIP = 0.04  # of the squared central difference: what a slip of a fraction of a pixel leaves
_DIAGONAL = 0.35  # the weight of a diagonal neighbour
_DOUBT = 4.0  # times its noise variance, which a squared change of brightness must exceed
_RUN = 64  # samples of a row that are worked on together
_ZERO, _TINY, _HALF, _ONE = np.float32(0), np.float32(1e-12), np.float32(0.5), np.float32(1)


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
        borrow(known, clipped, warped, np.where(highlights, confidence, 1), wanted, bracket)
        trust[wanted] = Trust.DOUBTFUL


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
    colours = places[:, :, 3].max() + 1
    # For each colour, and then for the clipped neighbours: the weighted sum of the changes, and of the weights.
    sums, totals = np.empty((colours + 1, _RUN), np.float32), np.empty((colours + 1, _RUN), np.float32)
    noise, ratios = np.empty(_RUN, np.float32), np.empty((3, _RUN), np.float32)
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
            start = 0
            while start < width:
                if not (near[start] and clipped[site, y, start]):
                    start += 1
                    continue
                # The first and the last column go alone, since their neighbours are moved inwards.
                count = max(min(_RUN, width - 1 - start), 1) if start else 1
                sums[:], totals[:], noise[:] = 0, 0, 0
                bounds = advance(pointer(known[site, y]), start)
                for at in range(places.shape[1]):
                    plane, colour = places[site, at, 0], places[site, at, 3]
                    row = plane * height + min(max(y + places[site, at, 1], 0), height - 1)
                    offset = row * width + min(max(start + places[site, at, 2], 0), width - 1)
                    firsts, seconds = advance(pointer(known), offset), advance(pointer(guide), offset)
                    lost, own = advance(pointer(clipped), offset), np.uint64(colour)
                    weight, limit, slope, base = weights[site, at], clip[plane], gain[plane], floor[plane]
                    for x in range(count):
                        first, second, is_lost = firsts[x], seconds[x], lost[x] != 0
                        level = (max(first, _ZERO) + max(second, _ZERO)) * _HALF + bounds[x] * np.float32(1 / 128)
                        measures, limits = ~is_lost & (second < limit) & (first == first), is_lost & (second < first)
                        share = weight / level
                        sums[own, x] += share * (first - second) if measures else _ZERO
                        totals[own, x] += weight if measures else _ZERO
                        noise[x] += share * share * (slope * level + base) if measures else _ZERO
                        sums[-1, x] += share * (first - second) if limits else _ZERO
                        totals[-1, x] += weight if limits else _ZERO
                _ratios(sums, totals, noise, ratios)
                for x in range(start, start + count):
                    if near[x] & clipped[site, y, x]:
                        value = guide[site, y, x]
                        value *= ratios[0, x - start] if value < clip[site] else _ONE
                        out[site, y, x] = max(value, known[site, y, x])
                start += count


@inlined
def _ratios(sums: np.ndarray, totals: np.ndarray, noise: np.ndarray, out: np.ndarray) -> None:
    """Leave the ratios of a run in the first row of `out`."""
    out[:] = 0
    for colour in range(len(sums) - 1):
        for x in range(_RUN):
            out[0, x] += sums[colour, x]
            out[1, x] += totals[colour, x]
            out[2, x] += sums[colour, x] * sums[colour, x] / max(totals[colour, x], _TINY)
    for x in range(_RUN):
        total, limits = max(out[1, x], _TINY), totals[-1, x]
        change = out[0, x] / total
        power = max(change * change, _TINY)
        doubt = max(np.float32(_DOUBT) * noise[x] / (total * total), out[2, x] / total - power)
        change *= max(_ONE - doubt / power, _ZERO)
        # Clipped samples are lower bounds: they tell only that the guide is too dark.
        change += max(sums[-1, x] - change * limits, _ZERO) / (limits + total)
        out[0, x] = (_ONE + _HALF * change) / (_ONE - _HALF * change) if abs(change) < np.float32(1.9) else _ONE
