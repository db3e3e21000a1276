"""How far filtering lifts the dark parts of a textured shadow.

Details that are fainter than the noise cannot be recovered, and any filter spreads their light over the darker ground
between them. An even area has no such details, and keeps its level. Taking the lift off keeps the ground at its own
level, at the price of the lost details' light.
"""

import functools

import cv2
import numpy as np

# In σ of the full-size noise. On photographs it is about 0.05 to 0.2, at any level of noise, so this is a compromise.
LIFT = 0.09
# Beyond this signal-to-noise ratio the lift is too small a share of the light to matter, and is left.
DEEP = 5.0
# The median squared gradient, over the noise's mean, from which an area counts as textured, and fully so from twice it.
TEXTURED = 1.5


def shadow_lift(
    light: np.ndarray, variance: np.ndarray, values: np.ndarray, noise: np.ndarray, factor: int
) -> np.ndarray:
    """The lift, in stabilised units, from the unfiltered image reduced by `factor`. It depends on three cells around.

    Parameters
    ----------
    light, variance
        Float32 (plane, y, x).
    values, noise
        The same, stabilised.
    """
    brightness, spread = functools.reduce(np.add, values), functools.reduce(np.add, noise)
    down, along = np.diff(brightness, axis=0)[:, :-1], np.diff(brightness, axis=1)[:-1]
    gradient = np.pad((down * down + along * along) / (4 * spread[:-1, :-1]), (0, 1), "edge")
    # A median, so that a lone star or edge draws no dark rim around it.
    textured = np.clip(cv2.medianBlur(gradient, 5) / np.float32(TEXTURED) - 1, 0, 1)
    squared_ratio = np.square(np.maximum(light, 0)) / (variance * np.float32(factor**2))
    return np.float32(LIFT * factor) * np.sqrt(noise) * textured / (1 + squared_ratio / np.float32(DEEP**2))
