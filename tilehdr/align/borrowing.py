"""Highlights that no frame saw. Similar pixels nearby give their colour or, failing them, the white balance."""

import cv2
import numpy as np

from tilehdr.align.kriging import colour_indices
from tilehdr.jit import kernel
from tilehdr.sensor.bracket import Bracket
from tilehdr.simd import pointer

_USELESS = 0.05  # the confidence below which a pixel is no donor
_SIMILAR = 0.05  # the difference in the reference, over its clip level, at which a donor counts a quarter
_RIM = 0.05  # the weight of a donor that is unclipped where the pixel is clipped
_WHITE = 3e-4  # the donors' weight, each at most 1, below which a highlight fades to white
_ZERO, _ONE = np.float32(0), np.float32(1)


def _spiral(count: int, reach: float) -> np.ndarray:
    """Offsets (y, x) in all directions, denser near the centre."""
    turn = np.arange(count)
    radius, angle = 1 + (reach - 1) * (turn / count) ** 2, turn * np.pi * (3 - 5**0.5)
    return np.rint([radius * np.sin(angle), radius * np.cos(angle)]).astype(np.int64).T.copy()


DONORS = _spiral(64, 24)


def borrow(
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
    worth = np.maximum(confidence - np.float32(_USELESS), 0)
    _average(cut, clipped, depth, donors, worth, rows.copy(), columns.copy(), DONORS, guess)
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


@kernel
def _average(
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
    (planes, height, width), count = cut.shape, len(donors)
    # The donors' values are gathered into rows, so that the arithmetic runs on vectors.
    places, lights = np.empty(count, np.int64), np.empty((planes, count), np.float32)
    scratch, sums = np.empty((5, count), np.float32), np.empty(planes, np.float32)
    weights, distances, there, least, shares = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    nearness, depths, confidences = np.empty(count, np.float32), pointer(depth), pointer(confidence)
    for index in range(count):
        nearness[index] = 1 / np.sqrt(1 + index)
    for pixel in range(len(rows)):
        y, x = rows[pixel], columns[pixel]
        total, spread, sums[:] = _ZERO, 1, 0
        while total < _WHITE and spread < 10:
            found, here = 0, np.float32(0.2)
            for index in range(count):
                v, u = y + spread * donors[index, 0], x + spread * donors[index, 1]
                if 0 <= v < height and 0 <= u < width:
                    at = places[found] = v * width + u
                    weights[found] = confidences[at] * confidences[at] * nearness[index]
                    found += confidences[at] > 0
            for donor in range(found):
                distances[donor] = np.float32(2) * (depth[y, x] - depths[places[donor]]) ** 2
                there[donor], least[donor], shares[donor] = here, 0, 1
            for plane in range(planes):
                own, cuts, source = cut[plane, y, x], pointer(cut[plane]), pointer(light[plane])
                for donor in range(found):
                    lights[plane, donor] = source[places[donor]]
                    distances[donor] += (own - cuts[places[donor]]) ** 2 * np.float32(1 / planes)
                if clipped[plane, y, x]:
                    lost = pointer(clipped[plane])
                    for donor in range(found):
                        shares[donor] = shares[donor] if lost[places[donor]] != 0 else np.float32(_RIM)
                    for donor in range(found):
                        least[donor] = max(least[donor], own / max(lights[plane, donor], np.float32(0.01)))
                else:
                    here += max(own, _ZERO)
                    for donor in range(found):
                        there[donor] += max(lights[plane, donor], _ZERO)
            for donor in range(found):
                weight = shares[donor] * weights[donor] / (_ONE + distances[donor] * np.float32(_SIMILAR**-2)) ** 2
                weights[donor] = weight if (weight > 0) & (least[donor] < 3) else _ZERO  # NaN where there are no data
                there[donor] = max(here / there[donor], least[donor])
            for plane in range(planes):
                for donor in range(found):
                    root = np.sqrt(max(there[donor] * lights[plane, donor], _ZERO))
                    lights[plane, donor] = weights[donor] * root if weights[donor] > 0 else _ZERO
                sums[plane] += lights[plane, :found].sum()
            total += weights[:found].sum()
            spread *= 3
        white = max(np.float32(_WHITE) - total, _ZERO)
        for plane in range(planes):
            out[pixel, plane] = ((sums[plane] + white * np.sqrt(max(out[pixel, plane], _ZERO))) / (total + white)) ** 2
