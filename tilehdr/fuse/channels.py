"""From planes of light to stabilised, decorrelated channels with uniform noise, and back."""

from functools import cache
from typing import NamedTuple

import numpy as np

from tilehdr.jit import inlined, kernel
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.stabiliser import VarianceStabiliser, knee_of

# The paper's rotation of R, G1, G2, B. It is orthonormal to four digits.
YUVW = np.array(
    [[0.5, 0.5, 0.5, 0.5], [-0.5, 0.5, 0.5, -0.5], [0.65, 0.2784, -0.2784, -0.65], [-0.2784, 0.65, -0.65, 0.2784]]
)


class CollapsedStabiliser(NamedTuple):
    """The variance stabiliser of the frames' mean, where `VarianceStabiliser` is that of one frame.

    Where all frames agree, their mean has variance gain · light + floor, and scale · √(light + knee) about 1.
    """

    gain: np.float32
    floor: np.float32
    knee: np.float32
    scale: np.float32

    @classmethod
    def of(cls, bracket: Bracket) -> "CollapsedStabiliser":
        curves = [VarianceStabiliser.of(model) for model in bracket.models]
        gain = 1 / sum(1 / float(curve.gain.mean()) for curve in curves)
        floor = 1 / sum(1 / float(curve.floor.mean()) for curve in curves)
        # Smoothing lifts the darkest pixels and the curve darkens them. With this margin the two about cancel.
        knee = knee_of(gain, floor, 1, margin=2.8)
        return cls(*np.array([gain, floor, knee, 2 / max(gain, floor / knee) ** 0.5], np.float32))


@cache
def colour_rotation(layout: Layout) -> np.ndarray:
    """An orthonormal matrix from planes to channels: brightness, then colours, then what differs within a colour."""
    if layout.is_bayer:
        red = layout.colours.index("R")
        # R, G1, G2, B lie in this order in a mirrored RGGB cell.
        basis = YUVW[:, [site ^ red for site in range(4)]]
    else:
        colours = np.array(list(layout.colours))
        columns = [np.ones(len(colours)), *(colours == colour for colour in sorted(set(layout.colours))[1:])]
        # Cosines over a cell, smoothest first, leave the last channels of a large cell with little but noise.
        cosines = np.cos(np.pi * np.outer(np.arange(layout.period), np.arange(layout.period) + 0.5) / layout.period)
        orders = sorted(np.ndindex(layout.period, layout.period), key=sum)[1:]
        basis = np.array([*columns, *(np.outer(cosines[y], cosines[x]).ravel() for y, x in orders)], float)
    return np.linalg.qr(basis.T, mode="complete")[0].T.astype(np.float32)


@inlined
def _root(light: np.float32, knee: np.float32) -> np.float32:
    """√(light + knee), which goes on straight below black."""
    zero = np.float32(0)
    return np.sqrt(max(light, zero) + knee) + min(light, zero) * (np.float32(0.5) / np.sqrt(knee))


@kernel
def stabilise(
    light: np.ndarray,
    variance: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    curve: CollapsedStabiliser,
    rotation: np.ndarray,
    channels: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Fill the rotated channels at the given rows and columns, and their noise variance."""
    gain, floor, knee, scale = curve
    planes, width = len(light), light.shape[2]
    roots, mixed = np.empty((planes, width), np.float32), np.empty(width, np.float32)
    zero, share = np.float32(0), scale * scale / np.float32(4 * planes)
    for y in range(len(rows)):
        for x in range(width):
            mixed[x] = 0
        for plane in range(planes):
            values, variances = light[plane, rows[y]], variance[plane, rows[y]]
            for x in range(width):
                value, level = values[x], max(values[x], zero)
                # Where frames are missing, more noise meets the curve than it was made for, and would darken the mean.
                excess = np.sqrt(max(variances[x] - gain * level - floor, zero))
                root, around = _root(value, knee), _root(value + excess, knee) + _root(value - excess, knee)
                roots[plane, x] = scale * (root + root - around / np.float32(2))
                mixed[x] += share * variances[x] / (level + knee)
        for x in range(len(columns)):
            noise[y, x] = mixed[columns[x]]
        for channel in range(planes):
            for x in range(width):
                mixed[x] = 0
            for plane in range(planes):
                weight = rotation[channel, plane]
                for x in range(width):
                    mixed[x] += weight * roots[plane, x]
            for x in range(len(columns)):
                channels[channel, y, x] = mixed[columns[x]]


@kernel
def restore(channels: np.ndarray, curve: CollapsedStabiliser, rotation: np.ndarray, light: np.ndarray) -> None:
    """Undo `stabilise`."""
    planes, height, width = channels.shape
    black, scale = np.sqrt(curve.knee), curve.scale
    for y in range(height):
        for plane in range(planes):
            line = light[plane, y]
            for x in range(width):
                line[x] = 0
            for channel in range(planes):
                weight, source = rotation[channel, plane] / scale, channels[channel, y]
                for x in range(width):
                    line[x] += weight * source[x]
            for x in range(width):
                line[x] = (line[x] - black) * (max(line[x], black) + black)
