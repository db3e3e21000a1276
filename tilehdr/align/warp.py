"""Resampling of a frame onto the reference."""

import numpy as np

from tilehdr.align.kriging import PHASES, REACH, SIDE, colour_indices, kriging_weights
from tilehdr.jit import kernel
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.stabiliser import VarianceStabiliser
from tilehdr.simd import advance, fma, gather, load, pointer, splat, total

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
    roots = np.empty((light.shape[1] * cell.period, light.shape[2] * cell.period), np.float32)
    for first in range(0, layout.planes, cell.planes):
        planes = slice(first, first + cell.planes)
        _join_roots(light[planes], cell.period, offset, roots)
        _resample(roots, cell.period, colour_indices(cell), kriging_weights(cell), positions, warped[planes])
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
    image: np.ndarray, period: int, colours: np.ndarray, weights: np.ndarray, positions: np.ndarray, out: np.ndarray
) -> None:
    height, width = image.shape
    phases, kinds, count = period * PHASES, weights.shape[2], out.shape[2]
    samples, table = pointer(image), pointer(weights)
    cell, step, scale = np.empty(2 * count, np.uint32), np.empty(2 * count, np.uint32), np.float32(phases)
    first = np.float32(REACH * PHASES)
    last_x, last_y = (
        np.float32((width - period - SIDE // 2) * PHASES),
        np.float32((height - period - SIDE // 2) * PHASES),
    )
    for y in range(out.shape[1]):
        position = pointer(positions[y])
        for at in range(2 * count):
            fine = min(max(np.rint(position[at] * scale), first), last_y if at & 1 else last_x)
            whole = np.floor(fine / scale)
            cell[at], step[at] = np.int32(whole), np.int32(fine - whole * scale)
        for site in range(period * period):
            result, colour = pointer(out[site, y]), advance(table, colours[site] * SIDE * SIDE)
            down, along = site // period * PHASES, site % period * PHASES
            for x in range(count):
                column, row = np.int64(step[2 * x]) + along, np.int64(step[2 * x + 1]) + down
                top, left = cell[2 * x + 1] * period + row // PHASES, cell[2 * x] * period + column // PHASES
                column, row = column - phases * (column >= phases), row - phases * (row >= phases)
                taps = advance(colour, (row * phases + column) * kinds * SIDE * SIDE)
                corner = (top - REACH) * width + left - REACH
                value = splat(0)
                for pair in range(0, SIDE, 2):
                    value = fma(load(taps, pair * SIDE), gather(samples, corner + pair * width, (0, width)), value)
                result[x] = total(value)


@kernel
def _restore(light: np.ndarray, clip: np.ndarray, offset: float, positions: np.ndarray, out: np.ndarray) -> None:
    """Turn roots back into light, and mark what was clipped."""
    planes, height, width = light.shape
    nearest = np.empty(out.shape[2], np.uint32)
    for y in range(out.shape[1]):
        position = pointer(positions[y])
        for x in range(len(nearest)):
            column = min(max(np.int32(position[2 * x] + np.float32(0.5)), 0), width - 1)
            nearest[x] = min(max(np.int32(position[2 * x + 1] + np.float32(0.5)), 0), height - 1) * width + column
        for plane in range(planes):
            source, line, limit = pointer(light[plane]), out[plane, y], clip[plane]
            for x in range(len(nearest)):
                square = line[x] * line[x]
                line[x] = limit if source[nearest[x]] >= limit else square * square - offset
