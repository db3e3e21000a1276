"""Resampling of a frame onto the reference."""

from math import ceil
from typing import Any

import numpy as np

from tilehdr.align.kriging import PHASES, REACH, SIDE, colour_indices, kriging_weights
from tilehdr.jit import inlined, kernel
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.stabiliser import VarianceStabiliser
from tilehdr.simd import LANES, advance, aligned_zeros, fma, gather, load, pair_sums, pointer, splat, store

_GREY = Layout("Y")


def root_offset(curve: VarianceStabiliser) -> np.float32:
    """What is added before roots are taken: well above the noise, or averaging them would darken the shadows."""
    return np.float32(curve.knee + 10 * float(curve.floor.max()) ** 0.5)


def warp(light: np.ndarray, layout: Layout, curve: VarianceStabiliser, positions: np.ndarray) -> np.ndarray:
    """Resample a frame by kriging.

    Fourth roots are interpolated: linear values ring beside highlights, and in roots the colours vary alike.
    A sample is clipped if the nearest one of its plane is. Positions at the very edge are moved inwards.

    Parameters
    ----------
    light : float32 (plane, y, x).
    positions : float32 (y, x, 2), where to sample, as x and y in the plane pixels of `light`.

    Returns
    -------
    float32 light (plane, y, x), on the grid of `positions`.
    """
    offset, positions = root_offset(curve), np.ascontiguousarray(positions)
    warped = np.empty((layout.planes, *positions.shape[:2]), np.float32)
    cell = layout if layout.is_mosaic else _GREY
    roots = np.empty((layout.planes // cell.planes, *(side * cell.period for side in light.shape[1:])), np.float32)
    for image, first in zip(roots, range(0, layout.planes, cell.planes), strict=True):
        _join_roots(light[first : first + cell.planes], cell.period, offset, image)
    line = aligned_zeros(ceil(positions.shape[1] / LANES) * LANES)
    _resample(roots, cell.period, colour_indices(cell), kriging_weights(cell), positions, line, warped)
    _restore(light, curve.clip, offset, positions, warped)
    return warped


@kernel
def _join_roots(light: np.ndarray, period: int, offset: float, out: np.ndarray) -> None:
    width, zero = light.shape[2], np.float32(0)
    line = np.empty(width, np.float32)
    for y in range(out.shape[0]):
        for column in range(period):
            source, target = light[y % period * period + column, y // period], advance(pointer(out[y]), column)
            for x in range(width):
                line[x] = np.sqrt(np.sqrt(source[x] + offset if source[x] + offset > zero else zero))
            for x in range(width):
                target[x * period] = line[x]


@kernel
def _resample(
    images: np.ndarray,
    period: int,
    colours: np.ndarray,
    weights: np.ndarray,
    positions: np.ndarray,
    line: np.ndarray,
    out: np.ndarray,
) -> None:
    """Resample each mosaic, or grey plane, of `images`. `line` is room for a row of the result, in whole vectors."""
    (height, width), count = images.shape[1:], out.shape[2]
    columns, rows = np.empty(count, np.float32), np.empty(count, np.float32)  # in phases
    corners, taps = np.zeros(len(line), np.int32), np.zeros(len(line), np.int32)
    phases, fine, first = np.float32(period * PHASES), np.float32(PHASES), np.float32(REACH * PHASES)
    last_x = np.float32((width - period - SIDE // 2) * PHASES)
    last_y = np.float32((height - period - SIDE // 2) * PHASES)
    for y in range(out.shape[1]):
        position = pointer(positions[y])
        for x in range(count):
            columns[x] = min(max(np.rint(position[2 * x] * phases), first), last_x)
            rows[x] = min(max(np.rint(position[2 * x + 1] * phases), first), last_y)
        for site in range(period * period):
            down, along = np.float32(site // period) * fine, np.float32(site % period) * fine
            for x in range(count):
                column, row = columns[x] + along, rows[x] + down
                corners[x] = np.int32((row - first) / fine) * width + np.int32((column - first) / fine)
                column, row = column - np.floor(column / phases) * phases, row - np.floor(row / phases) * phases
                taps[x] = np.int32(row * phases + column) * weights.shape[2] * SIDE * SIDE
            for index in range(len(images)):
                source = pointer(images[index]), width, advance(pointer(weights), colours[site] * SIDE * SIDE)
                for x in range(0, count, LANES):
                    low = pair_sums(_four(source, corners, taps, x), _four(source, corners, taps, x + 4))
                    high = pair_sums(_four(source, corners, taps, x + 8), _four(source, corners, taps, x + 12))
                    store(pointer(line), x, pair_sums(low, high))
                result = out[index * period * period + site, y]
                for x in range(count):
                    result[x] = line[x]


@inlined
def _four(source: Any, corners: np.ndarray, taps: np.ndarray, x: int) -> Any:
    """Four results from `x` on, each as four terms that are still to be added."""
    corner, tap = advance(pointer(corners), x), advance(pointer(taps), x)
    low = pair_sums(_products(source, corner[0], tap[0]), _products(source, corner[1], tap[1]))
    return pair_sums(low, pair_sums(_products(source, corner[2], tap[2]), _products(source, corner[3], tap[3])))


@inlined
def _products(source: Any, corner: int, tap: int) -> Any:
    samples, width, table = source
    value = splat(0)
    for pair in range(0, SIDE, 2):
        value = fma(load(table, tap + pair * SIDE), gather(samples, corner + pair * width, (0, width)), value)
    return value


@kernel
def _restore(light: np.ndarray, clip: np.ndarray, offset: float, positions: np.ndarray, out: np.ndarray) -> None:
    """Turn roots back into light, and mark what was clipped."""
    planes, height, width = light.shape
    # A bit for each plane, so that a pixel is looked up once.
    clipped, nearest = np.zeros(height * width, np.uint64), np.empty(out.shape[2], np.uint64)
    for plane in range(planes):
        source, limit, bit = pointer(light[plane]), clip[plane], np.uint64(1) << np.uint64(plane)
        for at in range(len(clipped)):
            clipped[at] |= bit if source[at] >= limit else np.uint64(0)
    for y in range(out.shape[1]):
        position = pointer(positions[y])
        for x in range(len(nearest)):
            column = min(max(np.int32(position[2 * x] + np.float32(0.5)), 0), width - 1)
            nearest[x] = min(max(np.int32(position[2 * x + 1] + np.float32(0.5)), 0), height - 1) * width + column
        for x in range(len(nearest)):
            nearest[x] = clipped[nearest[x]]
        for plane in range(planes):
            line, limit, bit = out[plane, y], clip[plane], np.uint64(1) << np.uint64(plane)
            for x in range(len(nearest)):
                square = line[x] * line[x]
                line[x] = limit if nearest[x] & bit else square * square - offset
