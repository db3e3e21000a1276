"""From any layout to one full plane for each of the camera's colours."""

import cv2
import numpy as np

from tilehdr.develop import bayer
from tilehdr.jit import kernel
from tilehdr.sensor.layout import Layout

KNEE = 2**-10  # of the reference frame's white: about where a sensor's noise is

# Smoothing kernels along a line, across it, and in all directions. No tap is 0, since a line may lack a colour.
_LONG = np.array([1, 4, 12, 24, 12, 4, 1], np.float32)
_THIN = np.array([0.01, 1, 0.01], np.float32)
_ROUND = np.array([1, 4, 6, 4, 1], np.float32)
_NEIGHBOURS = np.ones((3, 3), np.uint8)
_PEDESTAL = 1 / 8  # of the strongest colour


def reach(layout: Layout) -> int:
    """A pixel depends on no sample further away than this, counting those that decide whether it is clipped."""
    return 20 if layout.is_mosaic else 0


def demosaic(image: np.ndarray, layout: Layout, channels: str, knee: float) -> np.ndarray:
    """Return (channel, y, x) of a white-balanced window that starts on a cell.

    Interpolation runs on the logarithm of light, which turns linear below `knee`. Colour differences are then ratios,
    which hold across an edge of any contrast, so that a highlight does not spill into the shadow beside it.

    Parameters
    ----------
    image
        float32 light: (y, x) of a mosaic or of grey, or (y, x, 3).
    layout
        The colour of each site.
    channels
        The camera's colours, in the order wanted.
    knee
        In the units of `image`.
    """
    if not layout.is_mosaic:
        return layout.split(image)
    image = np.ascontiguousarray(image)
    pedestal = _pedestal(image)
    levels = image + pedestal
    magnitudes = np.abs(levels).reshape(-1)
    magnitudes *= np.float32(1 / knee)
    magnitudes += 1
    _with_signs(np.log(magnitudes, out=magnitudes), levels.reshape(-1))
    if layout.is_bayer:
        colours = bayer.interpolate_bayer(levels, layout.colours)
    else:
        colours = _interpolate_any(levels, site_masks(layout, channels, levels.shape))
    # No overshoot. Every colour has a sample among a pixel's nearest neighbours.
    low, high = cv2.erode(levels, _NEIGHBOURS), cv2.dilate(levels, _NEIGHBOURS)
    for plane in colours.reshape(len(colours), -1):
        _bound(plane, low.reshape(-1), high.reshape(-1), magnitudes)
        _to_light(np.exp(magnitudes, out=magnitudes), pedestal.reshape(-1), np.float32(knee), plane)
    return colours


@kernel
def _with_signs(magnitudes: np.ndarray, values: np.ndarray) -> None:
    for at in range(len(values)):
        values[at] = np.copysign(magnitudes[at], values[at])


@kernel
def _bound(values: np.ndarray, low: np.ndarray, high: np.ndarray, magnitudes: np.ndarray) -> None:
    for at in range(len(values)):
        values[at] = min(max(values[at], low[at]), high[at])
        magnitudes[at] = abs(values[at])


@kernel
def _to_light(powers: np.ndarray, pedestal: np.ndarray, knee: np.float32, values: np.ndarray) -> None:
    """`powers` are e to the magnitudes of `values`."""
    for at in range(len(values)):
        values[at] = np.copysign((powers[at] - np.float32(1)) * knee, values[at]) - pedestal[at]


def _pedestal(mosaic: np.ndarray) -> np.ndarray:
    """White light that is added while interpolating, in proportion to the strongest colour nearby.

    A pure colour has a channel near 0, whose noise the ratios would otherwise multiply into the strong channel.
    The erosion is wider than the blur, which keeps a highlight's pedestal out of the shadow beside it.
    """
    strongest = cv2.erode(cv2.dilate(mosaic, _NEIGHBOURS), np.ones((7, 7), np.uint8))
    box = np.full(5, 1 / 5, np.float32)
    return cv2.sepFilter2D(np.maximum(strongest, 0, out=strongest), -1, box * _PEDESTAL, box)


def site_masks(layout: Layout, channels: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return (channel, y, x): 1 where the mosaic samples that colour, else 0."""
    cell = np.array(list(layout.colours)).reshape(layout.period, layout.period)
    masks = np.array([cell == channel for channel in channels], np.float32)
    return np.tile(masks, (1, *layout.plane_shape(shape)))[:, : shape[0], : shape[1]]


def _interpolate_any(mosaic: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """X-Trans and four-colour mosaics: take colour along rows or along columns, whichever is smoother."""
    estimates, weights = [], []
    for horizontal, vertical, step in ((_LONG, _THIN, (1, 0)), (_THIN, _LONG, (0, 1))):
        chroma = _chroma(mosaic, masks, horizontal, vertical)
        variation = np.abs([cv2.Sobel(plane, -1, *step, ksize=1) for plane in chroma]).sum(axis=0)
        estimates.append(chroma)
        weights.append(1 / (np.square(cv2.blur(variation, (5, 5))) + np.float32(1e-8)))
    chroma = (estimates[0] * weights[0] + estimates[1] * weights[1]) / (weights[0] + weights[1])
    # With brightness taken out, what is left of each sample is colour, which can be smoothed in all directions.
    chroma = _chroma((chroma * masks).sum(axis=0), masks, _ROUND, _ROUND)
    chroma = np.stack([cv2.medianBlur(plane, 5) for plane in chroma])  # what is left of false colour is speckle
    return mosaic + chroma - (chroma * masks).sum(axis=0)


def _chroma(mosaic: np.ndarray, masks: np.ndarray, horizontal: np.ndarray, vertical: np.ndarray) -> np.ndarray:
    """Each colour's local mean, less the mean of them all."""
    means = np.stack(
        [
            cv2.sepFilter2D(mosaic * mask, -1, horizontal, vertical)
            / cv2.sepFilter2D(mask, -1, horizontal, vertical, delta=1e-9)
            for mask in masks
        ]
    )
    return means - means.mean(axis=0)
