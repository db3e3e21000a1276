"""The motion blur of a clip's longer exposures: how much they have, and giving a short one the same."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import cv2
import numpy as np

from tilehdr.align.homography import positions_of, project, translation
from tilehdr.align.matching import sample
from tilehdr.align.sharpness import blur_kernel
from tilehdr.box import Box
from tilehdr.clip.pair_flow import BLOCK
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.reference import sharpness
from tilehdr.sensor.stabiliser import VarianceStabiliser

_SAMPLED = 128  # plane pixels along the side of a window in which sharpness is measured


def exposure_blurs(bracket: Bracket, images: Sequence[Any], homographies: Sequence[np.ndarray]) -> list[float]:
    """Each frame's stops of fine contrast below the sharpest shorter exposure. The first of an exposure speaks for it.

    `homographies` lead from the plane pixels of one frame to those of each.
    """
    firsts = {model.exposure: index for index, model in reversed(list(enumerate(bracket.models)))}
    chosen = [firsts[exposure] for exposure in sorted(firsts)]
    if len(chosen) == 1:
        return [0.0] * len(images)
    layout, whole = bracket.layout, Box.of(bracket.plane_shape)
    samples: list[list[np.ndarray]] = [[] for _ in chosen]
    # In a small frame the windows overlap, or too few tiles would tell.
    for y, x in product(*(range(0, side, max(side // 3, 1))[:3] for side in whole.shape)):
        # Each window follows the camera, so that a tile shows the same thing in every frame.
        box, centre = Box(y, x, y + _SAMPLED, x + _SAMPLED), np.array([[x, y]]) + _SAMPLED // 2
        shifts = [np.rint(project(homographies[index], centre) - centre)[0, ::-1] for index in chosen]
        for shift in shifts:
            box = box.intersect(_shifted(whole, -shift))
        for own, index, shift in () if box.empty else zip(samples, chosen, shifts, strict=True):
            own.append(layout.split(images[index][_shifted(box, shift).scale(layout.period).slices]))
    stops = sharpness([bracket.models[index] for index in chosen], samples)
    below = dict(zip(sorted(firsts), (np.maximum.accumulate(stops) - stops).tolist(), strict=True))
    return [below[model.exposure] for model in bracket.models]


def as_blurred(
    short: np.ndarray, long: np.ndarray, to_long: np.ndarray, curves: Sequence[VarianceStabiliser], grain: float
) -> np.ndarray:
    """A short frame's light, (plane, y, x), with the blur of a long one. Flow would otherwise bend it to that blur."""
    whole = Box.of(short.shape[1:])
    middle = _shifted(Box.of(BLOCK), np.subtract(whole.shape, BLOCK) // 2).intersect(whole)
    unclipped = np.where(long < curves[1].clip[:, None, None], long, np.float32(np.nan)).mean(axis=0)
    soft = sample(unclipped, positions_of(to_long @ translation(middle.left, middle.top), middle.shape))
    sharp = short[:, *middle.slices].mean(axis=0)
    kernel = blur_kernel(sharp[None], soft[None], np.isfinite(sharp + soft), curves[0], curves[1], grain / len(short))
    if kernel is None:
        return short
    even = (kernel + kernel[::-1, ::-1]) / 2  # so that it moves nothing
    return np.stack([cv2.filter2D(np.nan_to_num(plane), -1, even) + 0 * plane for plane in short])  # holes stay


def _shifted(box: Box, shift: np.ndarray) -> Box:
    return Box(*(np.tile(shift, 2).astype(int) + box).tolist())
