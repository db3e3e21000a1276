"""The 8×8 blocks of a frame's samples, in the DCT domain."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from tilehdr.sensor.layout import Layout
from tilehdr.sensor.model import SensorModel

SIDE = 8
_INDEX = np.arange(SIDE)
_COSINES = np.cos(np.pi * np.outer(_INDEX, _INDEX + 0.5) / SIDE) * np.sqrt(np.where(_INDEX, 2, 1) / SIDE)[:, None]
BASIS = np.kron(_COSINES, _COSINES).astype(np.float32)  # (frequency, pixel), orthonormal
ORDER = np.add.outer(_INDEX, _INDEX).ravel()  # of each frequency: 0 is the mean, 14 the finest
_TAPS = np.arange(8) - 3.5
_LANCZOS = np.sinc(_TAPS) * np.sinc(_TAPS / 4)
_HALF_STEP = _LANCZOS / _LANCZOS.sum()  # a filter that moves a plane by half a pixel


@dataclass(frozen=True)
class Blocks:
    """Arrays that start with (plane, block). Blocks of different frames lie at the same places."""

    spectrum: np.ndarray  # the 64 coefficients
    level: np.ndarray  # the mean above black; NaN where any pixel is missing, saturated or at the floor


def cut_blocks(windows: Sequence[np.ndarray], model: SensorModel, sites: Sequence[int] | None = None) -> Blocks:
    """Transform the whole blocks of (plane, y, x) windows. `sites` names their planes, if they are not all."""
    black, clip = np.array([model.black, model.clip], np.float32)[:, sites or slice(None), None]
    pixels = np.concatenate([_whole_blocks(window) for window in windows], axis=1, dtype=np.float32)
    cut = pixels >= clip[..., None]
    if model.floor is not None:
        cut |= pixels <= model.floor
    # Without its first pixel's value, a constant block transforms to exact zeros.
    first = pixels[..., :1].copy()
    with np.errstate(invalid="ignore", over="ignore"):
        pixels -= first
        spectrum = pixels @ BASIS.T
        level = spectrum[..., 0] / SIDE + first[..., 0] - black
    level[cut.any(axis=2)] = np.nan
    return Blocks(spectrum, level)


def cancel_scene(short: Blocks, long: Blocks) -> Blocks | None:
    """Subtract two frames so that texture cancels wherever nothing moved, and noise stays on its curve.

    The weights' squares sum to 1, so the difference has the variance of a frame at the level so weighted.
    """
    lit = (short.level > 0) & (long.level > 0)
    if not lit.any():
        return None
    lit &= long.level >= np.median(long.level[lit])
    if np.array_equal(short.level[lit], long.level[lit]):
        return None  # A copy of a frame would cancel its noise too.
    angle = np.arctan(np.median(short.level[lit] / long.level[lit]))
    cosine, sine = np.float32(np.cos(angle)), np.float32(np.sin(angle))
    with np.errstate(invalid="ignore"):
        return Blocks(cosine * short.spectrum - sine * long.spectrum, cosine**2 * short.level + sine**2 * long.level)


def cancel_greens(windows: Sequence[np.ndarray], model: SensorModel, layout: Layout) -> Blocks:
    """Subtract the green planes of a Bayer mosaic, one moved onto the other.

    A lens passes little detail that is fine enough to show in the low frequencies of this difference.
    """
    first, second = layout.planes_of("G")
    anchor = (3 if first == 0 else 4, 3)  # The second green lies half a step down, and to the right or left.
    views = []
    for window in windows:
        greens = window[[first, second]].astype(np.float32)
        greens[0] = cv2.sepFilter2D(greens[0], -1, _HALF_STEP, _HALF_STEP, anchor=anchor)
        views.append(greens[:, 4:-4, 4:-4])  # without the filter's margin
    blocks = cut_blocks(views, model, (first, second))
    with np.errstate(invalid="ignore"):
        return Blocks((blocks.spectrum[:1] - blocks.spectrum[1:]) * 0.5**0.5, blocks.level.mean(axis=0)[None])


def green_squares(layout: Layout) -> list[list[int]]:
    """The planes of each 2×2 square of green sites in a mosaic's cell, which X-Trans has."""
    period = layout.period
    corners = [y * period + x for y in range(period - 1) for x in range(period - 1)]
    squares = [[corner, corner + 1, corner + period, corner + period + 1] for corner in corners]
    return [square for square in squares if all(layout.colours[site] == "G" for site in square)]


def cancel_squares(windows: Sequence[np.ndarray], model: SensorModel, layout: Layout) -> Blocks:
    """Subtract one diagonal of each green square from the other. Only the very finest detail survives that."""
    sites = np.transpose(green_squares(layout))
    blocks = cut_blocks([window[sites.ravel()] for window in windows], model, sites.ravel().tolist())
    first, second, third, fourth = np.split(blocks.spectrum, 4)
    with np.errstate(invalid="ignore"):
        return Blocks((first - second - third + fourth) / 2, np.mean(np.split(blocks.level, 4), axis=0))


def _whole_blocks(window: np.ndarray) -> np.ndarray:
    planes, rows, columns = window.shape[0], window.shape[1] // SIDE, window.shape[2] // SIDE
    grid = window[:, : rows * SIDE, : columns * SIDE].reshape(planes, rows, SIDE, columns, SIDE)
    return grid.swapaxes(2, 3).reshape(planes, rows * columns, SIDE * SIDE)
