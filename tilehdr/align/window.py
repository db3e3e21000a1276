"""Windows of a frame as planes of light, and their way into the stack's code."""

from typing import Any

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.jit import kernel
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.defects import mend_hot_pixels
from tilehdr.sensor.floor import restore_floor
from tilehdr.sensor.stabiliser import SATURATED, VarianceStabiliser, to_light

_FADE = 0.85  # of the clip level, from which a correction fades out


def extent(bracket: Bracket) -> Box:
    """Where the frames have pixels, in plane coordinates. A full panorama goes on to either side."""
    height, width = bracket.plane_shape
    return Box(0, -(2**30), height, 2**30) if bracket.wrap else Box(0, 0, height, width)


def read_light(image: Any, box: Box, bracket: Bracket, index: int, mend: bool) -> np.ndarray:
    """Return frame `index` in `box` as (plane, y, x) light. Beyond its edges it is mirrored, or wraps around."""
    model, width = bracket.models[index], bracket.plane_shape[1]
    have = box.intersect(extent(bracket))
    if have.empty:
        return np.full((bracket.layout.planes, *box.shape), np.nan, np.float32)
    pieces = [_read_planes(image, piece, bracket) for piece in have.wrapped(width)]
    planes = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=2)
    if mend:
        mend_hot_pixels(planes, bracket.layout, model)
    restore_floor(planes, model)
    to_light(planes, model, out=planes)
    return planes if have == box else np.pad(planes, ((0, 0), *have.padding_to(box)), "symmetric")


def _read_planes(image: Any, box: Box, bracket: Bracket) -> np.ndarray:
    layout = bracket.layout
    # A partial last cell is filled from the cell before it, so that one has to be read too.
    height, width = bracket.plane_shape
    read = Box(max(min(box.top, height - 2), 0), max(min(box.left, width - 2), 0), box.bottom, box.right)
    planes = layout.split(np.asarray(image[read.scale(layout.period).intersect(Box.of(bracket.shape)).slices]))
    return planes[:, *box.relative_to(read).slices].astype(np.float32)


def relight(
    light: np.ndarray, curve: VarianceStabiliser, correction: np.ndarray, colours: np.ndarray, shortest: bool
) -> None:
    """Multiply (plane, y, x) light by its colour's `correction`, in place. What was clipped stays at the clip level.

    No frame fills what the `shortest` clips, so its other colours are not darkened there: that would tint the pixel.
    """
    if shortest and correction.min() < 1:
        nearness = ((light / curve.clip[:, None, None]).max(axis=0) - _FADE).clip(0, 1 - _FADE) / (1 - _FADE)
        correction = correction * np.maximum(1 / correction[colours].mean(axis=0), 1) ** cv2.patchNaNs(nearness, 0)
    for plane, clip, colour in zip(light, curve.clip, colours, strict=True):
        np.multiply(plane, correction[colour], out=plane, where=plane < clip)


def encode(light: np.ndarray, curve: VarianceStabiliser) -> np.ndarray:
    """The stack's codes of (plane, y, x) light."""
    codes = np.empty(light.shape, np.uint16)
    _encode(np.ascontiguousarray(light), curve.clip, np.float32(curve.knee), np.float32(1 / curve.step), codes)
    return codes


@kernel
def _encode(light: np.ndarray, clip: np.ndarray, knee: float, scale: float, out: np.ndarray) -> None:
    zero, half, saturated = np.float32(0), np.float32(0.5), np.float32(SATURATED)
    for plane in range(light.shape[0]):
        limit = clip[plane]
        for y in range(light.shape[1]):
            for x in range(light.shape[2]):
                value = light[plane, y, x]
                code = np.sqrt(value + knee if value + knee > zero else zero) * scale + half
                out[plane, y, x] = np.int32(saturated if value >= limit else code)
