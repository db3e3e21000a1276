"""The collapse of a stack over time: a mean weighted by each frame's precision and its likeness to the reference.

Values are averaged as linear light, negatives included, so that shadows keep their level.
"""

from typing import NamedTuple

import cv2
import numpy as np

from tilehdr.jit import inlined, kernel
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.stabiliser import (
    BORROWED_SHIFT,
    BORROWED_STEPS,
    FACTOR_SHIFT,
    FACTOR_STEPS,
    SATURATED,
    TRUST_BITS,
    Trust,
    VarianceStabiliser,
)

HALO = 2  # frames are compared in windows of 5×5
_BAND = 32  # rows at a time, which keeps the work in the processor's cache
_DOUBTFUL = int(Trust.DOUBTFUL)
# Compression errs little where a picture is smooth, and much at its edges. These are the least and the most that a
# developed frame's variance is multiplied by when frames are compared, and the share of its local variance that adds.
SMOOTH, ROUGH, ACTIVITY = 0.2, 3.0, 0.25
_ZERO, _ONE = np.float32(0), np.float32(1)

# Rows of the arrays that the kernels share, each (plane, y, x).
_LIGHT, _GAIN, _FLOOR, _SOURCE, _CEILING = range(5)  # the anchor: the reference, its highlights filled
_WEIGHT, _BORROWED = 3, 4  # the sums have _LIGHT, _GAIN and _FLOOR too
_RATIO = 1  # a frame has _LIGHT, and the anchor's variance over its own: 0 where it has nothing to add
_COUNT, _SUM, _SQUARES = range(3)


class Collapsed(NamedTuple):
    light: np.ndarray  # (plane, y, x); 0 where no frame has data
    variance: np.ndarray  # of its noise


def collapse(stack: np.ndarray, bracket: Bracket, weights: np.ndarray | None = None) -> Collapsed:
    """Merge (frame, plane + 1, y, x) codes. `weights`, (frame, y, x), receives each frame's relative weight."""
    planes, height, width = stack[0, :-1].shape
    light, variance = np.empty((2, planes, height, width), np.float32)
    curves = [VarianceStabiliser.of(model) for model in bracket.models]
    tables = [np.column_stack(np.broadcast_arrays(*curve)).astype(np.float32) for curve in curves]  # a row a plane
    reference = bracket.models[bracket.reference]
    grain = np.float32(reference.grain[1])
    order = [bracket.reference, *bracket.outwards()]
    for top in range(0, height, _BAND):
        start, bottom = max(top - HALO, 0), min(top + _BAND, height)
        codes = np.ascontiguousarray(stack[:, :, start : bottom + HALO])
        shape = codes[0, :-1].shape
        anchor, sums, frame = (np.empty((rows, *shape), np.float32) for rows in (5, 5, 2))
        anchor[_LIGHT], anchor[_GAIN], anchor[_FLOOR] = 0, curves[order[0]].gain[0], curves[order[0]].floor[0]
        anchor[_SOURCE], anchor[_CEILING] = -1, -np.inf
        for index in order:
            _anchor(codes[index], tables[index], np.float32(index), anchor)
            if anchor[_CEILING].min() == np.inf:  # nothing is clipped or missing
                break
        sums[:], sums[_LIGHT], sums[_WEIGHT] = 0, anchor[_LIGHT], 1
        differences = np.zeros((3, shape[1] + 2 * HALO, width + 2 * HALO), np.float32)
        mismatch = np.empty(shape[1:], np.float32)
        inner = slice(top - start, bottom - start)
        strictness = _strictness(anchor, reference) if reference.developed else np.ones_like(mismatch)
        for index in order:
            if index != bracket.reference:
                _compare(codes[index], tables[index], np.float32(index), anchor, frame, differences)
                _mismatch(differences, codes[index, -1], grain, strictness, mismatch)
                _add(frame, mismatch, codes[index, -1], tables[index], sums)
            if weights is not None:
                own = (anchor[_SOURCE] == index) + (frame[_RATIO] if index != bracket.reference else 0)
                weights[index, top:bottom] = own[:, inner].mean(axis=0)
        _finish(anchor, sums)
        light[:, top:bottom], variance[:, top:bottom] = sums[_LIGHT, :, inner], sums[_GAIN, :, inner]
    return Collapsed(light, variance)


def contributions(stack: np.ndarray, bracket: Bracket) -> np.ndarray:
    """Each frame's share of each pixel, (frame, y, x)."""
    weights = np.empty(stack[:, 0].shape, np.float32)
    collapse(stack, bracket, weights)
    return weights / np.maximum(weights.sum(axis=0), 1e-12)


def _strictness(anchor: np.ndarray, model: SensorModel) -> np.ndarray:
    """The stated variance of developed frames over what the contrast in each window bears out, (y, x)."""
    window = np.ones((2 * HALO + 1,) * 2, np.uint8)
    spread = np.stack([cv2.morphologyEx(plane, cv2.MORPH_GRADIENT, window) for plane in anchor[_LIGHT]]) / 4  # as a σ
    variance = anchor[_GAIN] * np.maximum(anchor[_LIGHT], 0) + anchor[_FLOOR]
    toe = anchor[_FLOOR] * np.float32(model.toe_variance / max(model.read_variance))  # which smoothness does not lessen
    return 1 / np.minimum(SMOOTH + ((ACTIVITY * spread * spread + toe) / variance).mean(axis=0), ROUGH)


@inlined
def _decode(code: int, clip: float, knee: float, step: float) -> float | np.float32:
    root = np.float32(code) * step
    return clip if code == SATURATED else root * root - knee


@inlined
def _noise(gain: float, floor: float, trust: int) -> tuple[np.float32, np.float32]:
    """A frame's noise curve where a change of light was divided out."""
    factor = _ONE + np.float32(np.int16(trust) >> FACTOR_SHIFT) * np.float32(1 / FACTOR_STEPS)
    return gain * factor, floor * factor * factor


@kernel
def _anchor(codes: np.ndarray, table: np.ndarray, index: float, anchor: np.ndarray) -> None:
    """Take a frame's samples where the anchor has none yet, or is clipped at a lower level."""
    trust = codes[-1].reshape(-1)
    for plane in range(len(codes) - 1):
        gain, floor, clip, knee, step = table[plane]
        code, ceiling = codes[plane].reshape(-1), anchor[_CEILING, plane].reshape(-1)
        light, source = anchor[_LIGHT, plane].reshape(-1), anchor[_SOURCE, plane].reshape(-1)
        gains, floors = anchor[_GAIN, plane].reshape(-1), anchor[_FLOOR, plane].reshape(-1)
        for at in range(len(code)):
            take = (trust[at] > 0) & (clip > ceiling[at])
            light[at] = max(_decode(code[at], clip, knee, step), ceiling[at]) if take else light[at]
            slope, base = _noise(gain, floor, trust[at])
            gains[at], floors[at] = slope if take else gains[at], base if take else floors[at]
            source[at] = index if take else source[at]
            ceiling[at] = (clip if code[at] == SATURATED else np.float32(np.inf)) if take else ceiling[at]


@kernel
def _compare(
    codes: np.ndarray, table: np.ndarray, index: float, anchor: np.ndarray, frame: np.ndarray, differences: np.ndarray
) -> None:
    """Decode a frame, weigh its noise against the anchor's, and sum their differences over the planes, in σ."""
    planes, height, width = frame[_LIGHT].shape
    for y in range(height):
        count, total = differences[_COUNT, y + HALO, HALO:], differences[_SUM, y + HALO, HALO:]
        squares, trust = differences[_SQUARES, y + HALO, HALO:], codes[planes, y]
        for x in range(width):
            count[x] = total[x] = squares[x] = 0
        for plane in range(planes):
            gain, floor, clip, knee, step = table[plane]
            code, light, ratio = codes[plane, y], frame[_LIGHT, plane, y], frame[_RATIO, plane, y]
            known, source = anchor[_LIGHT, plane, y], anchor[_SOURCE, plane, y]
            gains, floors = anchor[_GAIN, plane, y], anchor[_FLOOR, plane, y]
            for x in range(width):
                light[x] = _decode(code[x], clip, knee, step)
                ratio[x] = _ONE if (trust[x] > 0) & (code[x] != SATURATED) & (source[x] != index) else _ZERO
            for x in range(width):
                # The noise is judged at the pair's weighted mean, which does not correlate with their difference.
                change, level = light[x] - known[x], max(known[x], _ZERO)
                slope, base = _noise(gain, floor, trust[x])
                theirs = gains[x] * level + floors[x]
                level = max(known[x] + change * theirs / (theirs + slope * level + base), _ZERO)
                own, theirs = slope * level + base, gains[x] * level + floors[x]
                deviation = ratio[x] * change / np.sqrt(own + theirs)
                count[x] += ratio[x]
                total[x] += deviation
                squares[x] += deviation * deviation
            above, below = anchor[_LIGHT, plane, max(y - 1, 0)], anchor[_LIGHT, plane, min(y + 1, height - 1)]
            for x in range(width):
                # A weight that followed the noise of the samples it weighs would shift the shadows' level.
                level = max((above[x] + below[x]) / np.float32(2), _ZERO)
                slope, base = _noise(gain, floor, trust[x])
                ratio[x] *= (gains[x] * level + floors[x]) / (slope * level + base)


@kernel
def _mismatch(
    differences: np.ndarray, trust: np.ndarray, grain: float, strictness: np.ndarray, out: np.ndarray
) -> None:
    """The variance that noise does not explain, over the noise's: the largest of three tests."""
    height, width = out.shape
    narrow, wide = np.empty((3, width + 2 * HALO), np.float32), np.empty((3, width + 2 * HALO), np.float32)
    tiny = np.float32(1e-3)
    for y in range(height):
        for kind in range(3):
            rows = differences[kind]
            for x in range(width + 2 * HALO):
                narrow[kind, x] = rows[y + 1, x] + rows[y + 2, x] + rows[y + 3, x]
                wide[kind, x] = narrow[kind, x] + (rows[y, x] + rows[y + 4, x])
        for x in range(width):
            few, many = _three(narrow, _COUNT, x) + tiny, _five(wide, _COUNT, x) + tiny
            strict = strictness[y, x]
            edge = strict * _three(narrow, _SQUARES, x) / few - _ONE - np.float32(6) * np.sqrt(grain / few)
            texture = strict * _five(wide, _SQUARES, x) / many - _ONE - np.float32(4) * np.sqrt(grain / many)
            offset = _five(wide, _SUM, x)  # a ghost fainter than the noise would still show once that is removed
            offset = np.float32(2) * (strict * offset * offset / many - np.float32(10) * grain) / many
            excess = max(edge, texture, offset, _ZERO)
            # Noise is removed later and a ghost is not, so a mismatch counts for more than its variance.
            doubt = np.float32(4 if trust[y, x] & TRUST_BITS == _DOUBTFUL else 1)
            out[y, x] = excess * (np.float32(1.5) + excess / np.float32(2)) * doubt


@inlined
def _three(sums: np.ndarray, kind: int, x: int) -> float:
    return sums[kind, x + 1] + sums[kind, x + 2] + sums[kind, x + 3]


@inlined
def _five(sums: np.ndarray, kind: int, x: int) -> float:
    return _three(sums, kind, x) + (sums[kind, x] + sums[kind, x + 4])


@kernel
def _add(frame: np.ndarray, mismatch: np.ndarray, trusts: np.ndarray, table: np.ndarray, sums: np.ndarray) -> None:
    """Add a frame, by the inverse of its noise plus its mismatch. Its weight is left in its row of ratios."""
    excess, trust = mismatch.reshape(-1), trusts.reshape(-1)
    for plane in range(sums.shape[1]):
        gain, floor, _, _, _ = table[plane]
        light, ratio = frame[_LIGHT, plane].reshape(-1), frame[_RATIO, plane].reshape(-1)
        lights, weights = sums[_LIGHT, plane].reshape(-1), sums[_WEIGHT, plane].reshape(-1)
        gains, floors = sums[_GAIN, plane].reshape(-1), sums[_FLOOR, plane].reshape(-1)
        borrowed = sums[_BORROWED, plane].reshape(-1)
        for at in range(len(light)):
            weight = ratio[at] / (_ONE + excess[at] * (_ONE + ratio[at]))
            ratio[at] = weight
            lights[at] += weight * light[at]
            weights[at] += weight
        for at in range(len(light)):
            weight, (slope, base) = ratio[at], _noise(gain, floor, trust[at])
            gains[at] += weight * weight * slope
            floors[at] += weight * weight * base
            borrowed[at] += weight * np.float32(trust[at] >> BORROWED_SHIFT & 63) * np.float32(1 / BORROWED_STEPS)


@kernel
def _finish(anchor: np.ndarray, sums: np.ndarray) -> None:
    """Leave the mean in the row of lights, and its variance in the row of gains."""
    lights, weights, borrowed = sums[_LIGHT].reshape(-1), sums[_WEIGHT].reshape(-1), sums[_BORROWED].reshape(-1)
    gains, floors = sums[_GAIN].reshape(-1), sums[_FLOOR].reshape(-1)
    own_gains, own_floors = anchor[_GAIN].reshape(-1), anchor[_FLOOR].reshape(-1)
    for at in range(len(lights)):
        lights[at] /= weights[at]
    for at in range(len(lights)):
        # Detail that blurred frames borrowed is the anchor's own noise again, so it adds to it in amplitude.
        level, own = max(lights[at], _ZERO), (_ONE + borrowed[at]) * (_ONE + borrowed[at])
        variance = (own * own_gains[at] + gains[at]) * level + (own * own_floors[at] + floors[at])
        gains[at] = variance / (weights[at] * weights[at])
