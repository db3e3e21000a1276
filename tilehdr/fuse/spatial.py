"""The denoising of a collapsed image: stabilise, rotate the colours, filter groups of patches, and go back."""

from functools import cache, reduce

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.fuse.search import PATCH
from tilehdr.fuse.temporal import Collapsed
from tilehdr.fuse.wpca import REACH, Pass, filter_image
from tilehdr.jit import kernel
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.stabiliser import Curve, knee_of

# The first pass thresholds each channel near its noise eigenvalues' edge, (1 + √(16 / K))². Later ones are Wiener's
# filter on all colours together, with the pass before as their pilot; a pilot can be rough.
PRESETS = {
    "fast": (Pass(4, 16, 5.0, 2, 1.15),),
    "balanced": (Pass(4, 8, 8.0, 2, 1.15), Pass(3, 48, 1.3, 0, 0.03)),
    "best": (Pass(3, 16, 5.0, 2, 1.15), Pass(3, 48, 0.6, 0, 0.03), Pass(2, 64, 1.0, 0, 0.01)),
}
# The paper's rotation of R, G1, G2, B. It is orthonormal to four digits.
_YUVW = np.array(
    [[0.5, 0.5, 0.5, 0.5], [-0.5, 0.5, 0.5, -0.5], [0.65, 0.2784, -0.2784, -0.65], [-0.2784, 0.65, -0.65, 0.2784]]
)


def halo(passes: tuple[Pass, ...]) -> int:
    return REACH * len(passes)


@cache
def colour_rotation(layout: Layout) -> np.ndarray:
    """An orthonormal matrix from planes to channels: brightness, then colours, then what differs within a colour."""
    if layout.is_bayer:
        red = layout.colours.index("R")
        # R, G1, G2, B lie in this order in a mirrored RGGB cell.
        basis = _YUVW[:, [site ^ red for site in range(4)]]
    else:
        colours = np.array(list(layout.colours))
        columns = [np.ones(len(colours)), *(colours == colour for colour in sorted(set(layout.colours))[1:])]
        # Cosines over a cell, smoothest first, leave the last channels of a large cell with little but noise.
        cosines = np.cos(np.pi * np.outer(np.arange(layout.period), np.arange(layout.period) + 0.5) / layout.period)
        orders = sorted(np.ndindex(layout.period, layout.period), key=sum)[1:]
        basis = np.array([*columns, *(np.outer(cosines[y], cosines[x]).ravel() for y, x in orders)], float)
    return np.linalg.qr(basis.T, mode="complete")[0].T.astype(np.float32)


def denoise(
    collapsed: Collapsed, box: Box, core: Box, bracket: Bracket, passes: tuple[Pass, ...], strength: float
) -> np.ndarray:
    """Return the light in `core`, from an image that lies at `box`. Past the image's edges it is mirrored."""
    area = core.grow(halo(passes))
    rows = _mirrored(area.top, area.bottom, box.top, box.bottom)
    columns = _mirrored(area.left, area.right, box.left, box.right)
    knee, scale = _stabiliser(bracket)
    rotation = colour_rotation(bracket.layout)
    noisy = np.empty((len(rotation), *area.shape, 1), np.float32)
    variance = np.empty(area.shape, np.float32)
    _stabilise(*collapsed, rows, columns, knee, scale, rotation, noisy.reshape(noisy.shape[:3]), variance)
    # Correlated noise gathers in a patch's smooth components, and the filter has to reach those.
    grain = float(np.mean(bracket.responses[bracket.reference].grain))
    noise = _patch_means(variance) * np.float32(strength**2 * grain)

    pilot = noisy
    for index, step in enumerate(passes):
        target = Box.of(area.shape).grow(-REACH * (index + 1))
        guide = np.ascontiguousarray(pilot[0, :, :, 0])
        if index and len(rotation) in (3, 4):
            joint = filter_image(_interleave(noisy), _interleave(pilot), guide, noise, target, area[:2], step)
            pilot = joint[0].transpose(2, 0, 1)[: len(rotation), :, :, None]
        else:
            pilot = filter_image(noisy, pilot, guide, noise, target, area[:2], step)

    channels = np.ascontiguousarray(pilot[(slice(None), *core.relative_to(area).slices, 0)])
    light = np.empty_like(channels)
    _restore(channels, knee, scale, rotation, light)
    return light


def _mirrored(start: int, stop: int, first: int, end: int) -> np.ndarray:
    """Indices, into an axis that holds `first` to `end`, of `start` to `stop`."""
    size = end - first
    folded = (np.arange(start, stop) - first) % (2 * size)
    return np.minimum(folded, 2 * size - 1 - folded).astype(np.uint64)


def _stabiliser(bracket: Bracket) -> tuple[np.float32, np.float32]:
    """The knee and scale for which scale · √(light + knee) has unit noise where all frames agree."""
    curves = [Curve.of(response) for response in bracket.responses]
    gain = 1 / sum(1 / max(float(curve.gain.mean()), 1e-30) for curve in curves)
    floor = 1 / sum(1 / float(curve.floor.mean()) for curve in curves)
    knee = knee_of(gain, floor, 1)
    return np.float32(knee), np.float32(2 / max(gain, floor / knee) ** 0.5)


def _patch_means(variance: np.ndarray) -> np.ndarray:
    """The mean of the patch at each corner. Not by running sums, whose rounding would depend on the tile."""
    height, width = (size - PATCH + 1 for size in variance.shape)
    rows = reduce(np.add, (variance[row : row + height] for row in range(PATCH)))
    means = np.ones_like(variance)
    means[:height, :width] = reduce(np.add, (rows[:, left : left + width] for left in range(PATCH))) / PATCH**2
    return means


def _interleave(channels: np.ndarray) -> np.ndarray:
    spare = [np.zeros_like(channels[0])] * (4 - len(channels))
    return cv2.merge([*channels, *spare])[None]


@kernel
def _stabilise(
    light: np.ndarray,
    variance: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    knee: float,
    scale: float,
    rotation: np.ndarray,
    channels: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Fill the rotated channels, and their noise variance. Below black the curve goes on straight."""
    planes, width = len(light), light.shape[2]
    roots, mixed = np.empty((planes, width), np.float32), np.empty(width, np.float32)
    zero, slope, share = np.float32(0), np.float32(0.5) / np.sqrt(knee), scale * scale / np.float32(4 * planes)
    for y in range(len(rows)):
        for x in range(width):
            mixed[x] = 0
        for plane in range(planes):
            values, variances = light[plane, rows[y]], variance[plane, rows[y]]
            for x in range(width):
                level = max(values[x], zero) + knee
                roots[plane, x] = scale * (np.sqrt(level) + min(values[x], zero) * slope)
                mixed[x] += share * variances[x] / level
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
def _restore(channels: np.ndarray, knee: float, scale: float, rotation: np.ndarray, light: np.ndarray) -> None:
    planes, height, width = channels.shape
    black = np.sqrt(knee)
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
