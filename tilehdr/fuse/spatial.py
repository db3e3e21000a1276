"""The denoising of a collapsed image: stabilise, rotate the colours, filter groups of patches, and go back."""

from functools import reduce

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.fuse.channels import CollapsedStabiliser, colour_rotation, restore, stabilise
from tilehdr.fuse.search import PATCH
from tilehdr.fuse.temporal import Collapsed
from tilehdr.fuse.wpca import REACH, Pass, filter_image
from tilehdr.sensor.bracket import Bracket

# The first pass thresholds each channel near its noise eigenvalues' edge, (1 + √(16 / K))². Later ones are Wiener's
# filter on all colours together, with the pass before as their pilot; a pilot can be rough.
PRESETS = {
    "fast": (Pass(4, 16, 5.0, 2, 1.15),),
    "balanced": (Pass(4, 8, 8.0, 2, 1.15), Pass(3, 48, 1.3, 0, 0.03)),
    "best": (Pass(3, 16, 5.0, 2, 1.15), Pass(3, 48, 0.6, 0, 0.03), Pass(2, 64, 1.0, 0, 0.01)),
}


def halo(passes: tuple[Pass, ...]) -> int:
    return REACH * len(passes)


def denoise(
    collapsed: Collapsed, box: Box, core: Box, bracket: Bracket, passes: tuple[Pass, ...], strength: float
) -> np.ndarray:
    """Denoise a collapsed image: section 3.3 of the paper, on the frames' mean instead of on each frame.

    Parameters
    ----------
    collapsed
        Light and its noise variance, float32 (plane, y, x). It is mirrored past its edges.
    box, core
        Where `collapsed` lies in the image, and the part of it to return, in plane pixels.
    strength
        A factor on the noise's standard deviation.

    Returns
    -------
    The light in `core`, float32 (plane, y, x).
    """
    area = core.grow(halo(passes))
    rows = _mirrored(area.top, area.bottom, box.top, box.bottom)
    columns = _mirrored(area.left, area.right, box.left, box.right)
    curve = CollapsedStabiliser.of(bracket)
    rotation = colour_rotation(bracket.layout)
    noisy = np.empty((len(rotation), *area.shape, 1), np.float32)
    variance = np.empty(area.shape, np.float32)
    stabilise(*collapsed, rows, columns, curve, rotation, noisy.reshape(noisy.shape[:3]), variance)
    # Correlated noise gathers in a patch's smooth components, and the filter has to reach those.
    grain = float(np.mean(bracket.models[bracket.reference].grain))
    noise = _patch_means(variance) * np.float32(strength**2 * grain)
    del collapsed, variance  # so that the passes reuse their memory: fresh pages are slow to fault in

    pilot = noisy
    for index, step in enumerate(passes):
        if index == 1 and len(rotation) in (3, 4):  # which fit one joint patch
            noisy = _interleave(noisy)
            pilot = _interleave(pilot)
        target = Box.of(area.shape).grow(-REACH * (index + 1))
        pilot = filter_image(noisy, pilot, np.ascontiguousarray(pilot[0, :, :, 0]), noise, target, area[:2], step)
    del noisy

    channels = _planar(pilot[:, *core.relative_to(area).slices])[: len(rotation)]
    light = np.empty_like(channels)
    restore(channels, curve, rotation, light)
    return light


def _mirrored(start: int, stop: int, first: int, end: int) -> np.ndarray:
    """Indices, into an axis that holds `first` to `end`, of `start` to `stop`."""
    size = end - first
    folded = (np.arange(start, stop) - first) % (2 * size)
    return np.minimum(folded, 2 * size - 1 - folded).astype(np.uint64)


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


def _planar(image: np.ndarray) -> np.ndarray:
    """(channel, y, x), from either form that a pass takes."""
    return np.ascontiguousarray(np.moveaxis(image, 3, 1).reshape(-1, *image.shape[1:3]))
