"""The weights that resample a mosaic directly, each colour with help from the others.

A plane on its own is aliased, so no interpolator can shift it well. The mosaic as a whole is not, or hardly. Model
the scene as a luminance that all colours share plus a weaker, smoother field for each colour; the best linear
estimate of a colour at any position from the 8×8 samples around it is then ordinary kriging.
"""

from functools import cache

import numpy as np

from tilehdr.sensor.layout import Layout
from tilehdr.simd import aligned_zeros

SIDE = 8  # of the window, in image pixels; it starts REACH pixels before the position
REACH = SIDE // 2 - 1
PHASES = 16  # steps to an image pixel

_BLUR = 2.0  # in pixels: the scale below which the lens has smoothed the scene
_COLOUR_BLUR = 1.7
_COLOUR_SHARE = 0.2


def _covariance(squared_distance: np.ndarray, same_colour: np.ndarray) -> np.ndarray:
    luminance = np.sqrt(squared_distance + _BLUR**2)
    colour = np.sqrt(squared_distance + _COLOUR_BLUR**2)
    return -luminance - _COLOUR_SHARE * same_colour * colour


def colour_indices(layout: Layout) -> np.ndarray:
    """Which of the table's colours each site of a cell has."""
    return np.unique(list(layout.colours), return_inverse=True)[1].astype(np.int64)


@cache
def kriging_weights(layout: Layout) -> np.ndarray:
    """Return (y phase, x phase, colour, 64), where the phases run over one cell of a mosaic, or one grey pixel."""
    period = layout.period
    sites = colour_indices(layout).reshape(period, period)
    colours = np.arange(sites.max() + 1)
    y, x = np.indices((SIDE, SIDE)).reshape(2, -1) - REACH
    between = (y[:, None] - y) ** 2 + (x[:, None] - x) ** 2
    phase_y, phase_x = np.indices((PHASES, PHASES))[..., None, None] / PHASES
    to_target = (y - phase_y) ** 2 + (x - phase_x) ** 2
    table = aligned_zeros(period, PHASES, period, PHASES, len(colours), SIDE * SIDE)
    for row, column in np.ndindex(period, period):
        sampled = sites[(row + y) % period, (column + x) % period]
        member = colours[:, None] == sampled
        # The constraints keep a flat colour exactly: weights sum to 1 on the wanted colour, to 0 on the others.
        system = np.block(
            [[_covariance(between, sampled[:, None] == sampled), member.T], [member, np.zeros((len(colours),) * 2)]]
        )
        inverse = np.linalg.inv(system)[:, : SIDE * SIDE]
        table[row, :, column] = _covariance(to_target, member) @ inverse[: SIDE * SIDE] + inverse[SIDE * SIDE :]
    return table.reshape(period * PHASES, period * PHASES, len(colours), SIDE * SIDE)
