"""Keeping what every frame clipped from taking on the tint of the white balance.

`start` is the share of the clip level at which a channel begins to count as clipped.
"""

from itertools import combinations

import cv2
import numpy as np

from tilehdr.develop.balance import Neutral
from tilehdr.develop.demosaic import site_masks
from tilehdr.sensor.radiance import Radiance

LATE_START = 0.92  # for linear outputs, which keep every colour that was measured
EARLY_START = 0.72  # for tone mapping: a longer fade to grey leaves no contour around a highlight
_CLIPPED = 0.98
_NEARBY = np.ones((5, 5), np.uint8)


def clip_levels(radiance: Radiance, neutral: Neutral) -> np.ndarray:
    """Each channel's clip level, balanced."""
    levels = [min(radiance.clip[plane] for plane in planes) for planes in radiance.channel_planes]
    return np.divide(levels, neutral).astype(np.float32)


def level_highlights(mosaic: np.ndarray, radiance: Radiance, neutral: Neutral, start: float) -> None:
    """Where two colours clip, raise the bright samples of a balanced mosaic to the highest near them, in place.

    Balancing puts each colour's clip level at another height, which demosaicing would spread as a pink fringe.
    """
    clip = clip_levels(radiance, neutral)
    bright = mosaic > start * clip.min()
    if not bright.any():
        return
    masks = site_masks(radiance.layout, radiance.camera.channels, mosaic.shape)
    highest = np.array([cv2.dilate(mosaic * mask, _NEARBY)[bright] for mask in masks])
    values = mosaic[bright]
    weight = _ramp(np.minimum(values / clip.min(), _second_highest(highest / clip[:, None])), start)
    mosaic[bright] = values + weight * (highest.max(axis=0) - values)


def mend_highlights(colours: np.ndarray, radiance: Radiance, neutral: Neutral, start: float) -> None:
    """Mend balanced (channel, y, x) in place.

    One clipped channel rises to the mean of the others. With two or more, the hue is unknown, and the pixel is grey.

    Parameters
    ----------
    colours
        float32 light, divided by `neutral`.
    radiance
        Gives the clip levels.
    neutral
        The camera's response to white.
    start
        The share of the clip level from which a pixel fades to grey.
    """
    if len(colours) == 1:
        return
    clip = clip_levels(radiance, neutral)
    bright = (colours > start * clip[:, None, None]).any(axis=0)
    if not bright.any():
        return
    values = np.array([plane[bright] for plane in colours])
    shares = values / clip[:, None]
    others = (values.sum(axis=0) - values) / (len(values) - 1)
    for plane, raised in zip(colours, values + _ramp(shares, LATE_START) * np.maximum(others - values, 0), strict=True):
        plane[bright] = raised
    grey = np.zeros(bright.shape, np.float32)
    grey[bright] = _ramp(_second_highest(shares), start)
    # The rim too, since its colour was interpolated across clipped pixels.
    grey = cv2.dilate(grey, np.ones((3, 3), np.uint8))
    colours += grey * (colours.max(axis=0) - colours)


def _second_highest(shares: np.ndarray) -> np.ndarray:
    return np.max([np.minimum(*pair) for pair in combinations(shares, 2)], axis=0)


def _ramp(shares: np.ndarray, start: float) -> np.ndarray:
    """From 0 at `start` smoothly to 1 where clipped."""
    along = ((shares - start) / (_CLIPPED - start)).clip(0, 1)
    return along * along * (3 - 2 * along)
