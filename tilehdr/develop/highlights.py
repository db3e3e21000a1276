"""Keeping what every frame clipped from taking on the tint of the white balance."""

import cv2
import numpy as np

from tilehdr.develop.balance import Neutral
from tilehdr.develop.demosaic import site_masks
from tilehdr.sensor.radiance import Radiance

# Shares of the clip level between which a channel goes from trusted to clipped.
_TRUSTED, _CLIPPED = 0.92, 0.98


def level_highlights(mosaic: np.ndarray, radiance: Radiance, neutral: Neutral) -> None:
    """Where two colours clip, raise the bright samples of a balanced mosaic to the highest near them, in place.

    Balancing sets each colour's ceiling at another height, which demosaicing would spread as a pink fringe.
    """
    ceilings = clip_levels(radiance, neutral)
    bright = mosaic >= _CLIPPED * ceilings.min()
    if not bright.any():
        return
    masks = site_masks(radiance.layout, radiance.camera.channels, mosaic.shape)
    clipped = [(mosaic >= _CLIPPED * ceiling) & (mask > 0) for ceiling, mask in zip(ceilings, masks, strict=True)]
    colours_near = sum(cv2.dilate(each.view(np.uint8), np.ones((5, 5), np.uint8)) for each in clipped)
    np.copyto(mosaic, cv2.dilate(mosaic, np.ones((5, 5), np.uint8)), where=bright & (colours_near >= 2))


def clip_levels(radiance: Radiance, neutral: Neutral) -> np.ndarray:
    """Each channel's clip level, balanced."""
    levels = [min(radiance.clip[plane] for plane in planes) for planes in radiance.channel_planes]
    return np.divide(levels, neutral).astype(np.float32)


def mend_highlights(colours: np.ndarray, radiance: Radiance, neutral: Neutral) -> None:
    """Mend balanced (channel, y, x) in place.

    One clipped channel rises to the mean of the others. With two or more, the hue is unknown, and the pixel is grey.
    """
    if len(colours) == 1:
        return
    clip = clip_levels(radiance, neutral)
    near = (colours > _TRUSTED * clip[:, None, None]).any(axis=0)
    if not near.any():
        return
    values = colours[:, near]
    clipped = ((values / clip[:, None] - _TRUSTED) / (_CLIPPED - _TRUSTED)).clip(0, 1)
    others = (values.sum(axis=0) - values) / (len(values) - 1)
    colours[:, near] = values + clipped * np.maximum(others - values, 0)
    grey = np.zeros(near.shape, np.float32)
    grey[near] = (clipped.sum(axis=0) - 1).clip(0, 1)
    # The rim too, since its colour was interpolated across clipped pixels.
    grey = cv2.dilate(grey, np.ones((3, 3), np.uint8))
    colours += grey * (colours.max(axis=0) - colours)
