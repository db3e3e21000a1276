"""Hot and dead pixels.

A lens spreads even a star over the adjacent sites of the sensor. A defect stands out alone.
"""

from typing import Any

import numpy as np

from tilehdr.jit import inlined, kernel
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.model import SensorModel

# A suspect lies outside the range of its neighbours in the plane: by so many σ, so many times that range, and these
# shares of their level.
SIGMAS = 4.0
RANGES = 2.0
HOT, DEAD = 0.25, 0.8
# It is light, not a defect, if the four adjacent sites move with it by more than their noise and texture explain, which
# is SPILL_SIGMAS standard errors. As a share of its own step, that bar lies within SPILL: leakage between sites may
# reach the first, and a white point gives more than the second. A lamp of a pure colour lies between the two.
SPILL_SIGMAS = 3.0
SPILL = (0.005, 0.1)

Single = Any  # float32 in a kernel


def mend_hot_pixels(planes: np.ndarray, layout: Layout, model: SensorModel) -> None:
    """Replace defects in float32 (plane, y, x) sensor values, in place. Reads at most two plane pixels away.

    Parameters
    ----------
    planes
        One frame as the sensor gave it, black level included. NaN marks missing data.
    layout
        Says which planes' sites are adjacent.
    model
        The frame's levels and noise curve, in sensor values.
    """
    if min(planes.shape[1:]) < 4:
        return
    # As (black, gain, read variance or clip level; plane), since a kernel takes no dataclass.
    curves = np.array([model.black, model.gain, model.read_variance, model.clip], np.float32)
    suspects = np.ones(planes.shape[2], np.bool_)
    for plane, y, x, value in _find_defects(np.ascontiguousarray(planes), layout.period, curves, suspects):
        planes[plane, y, x] = value


@kernel
def _find_defects(
    planes: np.ndarray, period: int, curves: np.ndarray, suspects: np.ndarray
) -> list[tuple[int, int, int, float]]:
    count, height, width = planes.shape
    found = []
    for plane in range(count):
        black, gain, read_variance = curves[0, plane], curves[1, plane], curves[2, plane]
        for y in range(height):
            above, row, below = planes[plane, abs(y - 1)], planes[plane, y], planes[plane, _mirror(y + 1, height)]
            # Four neighbours clear nearly every pixel, in vector code. The two end columns stay suspect.
            inner = 0
            for x in range(width - 2):
                low = min(min(above[x + 1], below[x + 1]), min(row[x], row[x + 2]))
                high = max(max(above[x + 1], below[x + 1]), max(row[x], row[x + 2]))
                suspect = _stands_out(row[x + 1], low, high, black, gain, read_variance)
                suspect |= _reads_zero(row[x + 1], low, black, read_variance)
                suspects[x + 1] = suspect
                inner += suspect
            for x in range(0, width, 1 if inner else width - 1):
                if suspects[x]:
                    low, high, mean = _neighbours(planes[plane], y, x)
                    if np.isfinite(mean) and _reads_zero(row[x], low, black, read_variance):
                        found.append((plane, y, x, mean))
                    elif _stands_out(row[x], low, high, black, gain, read_variance):
                        rise = row[x] - mean
                        if _alone(planes, period, curves, plane, y, x, rise):
                            found.append((plane, y, x, mean))
    return found


@inlined
def _mirror(index: int, size: int) -> int:
    return abs(index) if index < size else 2 * size - 2 - index


@inlined
def _stands_out(value: Single, low: Single, high: Single, black: Single, gain: Single, read_variance: Single) -> bool:
    level = max(low - black, np.float32(0))
    # Less one gain: in a few photons' light, noise has a longer tail than a Gaussian.
    hot, dead = value - high - gain, low - value - gain
    beyond = max(hot, dead)
    strong = (hot > np.float32(HOT) * level) | (dead > np.float32(DEAD) * level)
    certain = beyond * beyond > np.float32(SIGMAS**2) * (gain * level + read_variance)
    return strong & certain & (beyond > np.float32(RANGES) * (high - low))


@inlined
def _reads_zero(value: Single, low: Single, black: Single, read_variance: Single) -> bool:
    """Neither a scene nor noise goes that far below black, so this pixel is dead even if it lies on an edge."""
    return (value == 0) & (black > 0) & (low + low > black) & (black * black > np.float32(64) * read_variance)


@inlined
def _neighbours(plane: np.ndarray, y: int, x: int) -> tuple[Single, Single, Single]:
    """The least, greatest and mean of the eight pixels around one. The mean is NaN if any is."""
    low, high, total = np.float32(np.inf), np.float32(-np.inf), np.float32(0)
    for index in range(9):
        if index != 4:
            value = plane[_mirror(y + index // 3 - 1, plane.shape[0]), _mirror(x + index % 3 - 1, plane.shape[1])]
            low, high, total = min(low, value), max(high, value), total + value
    return low, high, total / np.float32(8)


@inlined
def _alone(planes: np.ndarray, period: int, curves: np.ndarray, plane: int, y: int, x: int, rise: float) -> bool:
    """Whether the four adjacent sites are level with their own surroundings, as beside a defect that adds `rise`."""
    height, width = planes.shape[1:]
    site = plane if period > 1 else 0
    black, gain, read_variance, clip = curves[0], curves[1], curves[2], curves[3]
    spill, noise, texture = 0.0, 0.0, 0.0
    for side in range(4):
        dy, dx = (side % 2) * (side - 2), (1 - side % 2) * (side - 1)  # left, up, right, down
        site_y, site_x = site // period + dy, site % period + dx
        other = site_y % period * period + site_x % period if period > 1 else plane
        row, column = _mirror(y + site_y // period, height), _mirror(x + site_x // period, width)
        value = planes[other, row, column]
        if rise > 0 and value >= clip[other]:
            return False  # A saturated site cannot show its share.
        ahead = planes[other, _mirror(row + dy, height), _mirror(column + dx, width)]
        left = planes[other, _mirror(row + dx, height), _mirror(column + dy, width)]
        right = planes[other, _mirror(row - dx, height), _mirror(column - dy, width)]
        mean = (ahead + left + right) / 3
        step = (value - mean) * np.sign(rise)
        variance = gain[other] * max(mean - black[other], 0) + read_variance[other]
        if step > SPILL[1] * abs(rise) + SIGMAS * np.sqrt(variance):
            return False  # One site is enough: the light lies between the two.
        spill += step / 4
        noise += variance / 4
        texture += ((ahead - mean) ** 2 + (left - mean) ** 2 + (right - mean) ** 2) / 8
    # Each step has 4/3 of a sample's variance. A dark speck, unlike a lamp, shows in every colour.
    error = np.sqrt(max(noise, texture) / 3) if rise > 0 else np.inf
    return spill < min(max(SPILL_SIGMAS * error, SPILL[0] * abs(rise)), SPILL[1] * abs(rise))
