"""The noise and the clip levels of developed frames.

Rounding and compression err by about as many codes at every level, and the response's slope turns codes into light.
Compression also smooths flat areas, so one frame hides that error. The difference of two shows it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.sensor.blocks import SIDE
from tilehdr.sensor.calibration import Calibration
from tilehdr.sensor.comparagram import follow, reduced
from tilehdr.sensor.frame import Response
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.sampling import sample_boxes

TOP_CODES = 4  # count as clipped, since compression scatters white over them
# A frame leaves this many to a shorter one: a shoulder makes them coarse, and errors of chroma reach that far down.
SHOULDER_CODES = 28
ERRORS = 0.4, 3.5  # that of rounding alone, and the most that is not taken for motion
COHERENT = 2.0  # times the measured error of the toe, which averaging does not lower
GRAIN = 1.5, 2.25  # as in `SensorModel`, of demosaicking and of JPEG's halved chroma
TYPICAL = 0.75  # the quantile of the blocks' errors that stands for all; those above it may have moved
_DARK, _BRIGHT = 4, 0.75  # the codes between which the noise is fitted: as a number, and as a share of the top one
_TOE = 16  # codes
_SHORTER = 1.3  # times, for a frame to count as shorter
_LEAST_BLOCKS = 30


class CodeError(NamedTuple):
    """The σ of developed frames. The default stands until they are aligned."""

    codes: float = 2.0  # out of 255
    toe: float = 0.0  # in light from 0 to 1. Cameras crush and tint their darkest codes far beyond rounding.


def with_code_limits(models: Sequence[SensorModel], responses: Sequence[Response | None]) -> list[SensorModel]:
    """Lower each developed frame's clip level to below its top codes."""
    limited = []
    for model, response in zip(models, responses, strict=True):
        if response:
            light = _up_to_white(response)
            has_shorter = any(_SHORTER * other.exposure < model.exposure for other in models)
            highest = len(light) - 1 - (SHOULDER_CODES if has_shorter else TOP_CODES)
            limit = float(light[highest : highest + 2].mean()) * model.span
            model = replace(model, clip=tuple(min(level, limit) for level in model.clip), developed=True)
        limited.append(model)
    return limited


def with_code_noise(
    calibration: Calibration, of_sensor: Sequence[SensorModel], response: Response | None, error: CodeError
) -> Calibration:
    """Give developed frames the noise of their codes, or what each shows alone, `of_sensor`, if that is more."""
    if not response:
        return calibration
    light = _up_to_white(response)
    variance, bright = (error.codes * np.gradient(light)) ** 2, int(_BRIGHT * len(light))
    # The toe's error says when to trust a longer frame. In the longest it would only blur what no other frame has.
    longest = max(model.exposure for model in calibration.models)
    toe = COHERENT * max(error.toe, light[0])  # Code 0 may stand for a range of light.
    toes = [toe * (_SHORTER * model.exposure < longest) for model in calibration.models]
    slope = float((variance[bright] - variance[_DARK]) / light[bright])
    models = [
        replace(
            model,
            gain=tuple(max(own, slope * model.span) for own in sensor.gain),
            read_variance=tuple(
                max(own, max(float(variance[_DARK]), toe**2) * model.span**2) for own in sensor.read_variance
            ),
            grain=max(sensor.grain, GRAIN) if min(sensor.gain) > slope * model.span else GRAIN,
            toe_variance=float(toe * model.span) ** 2,
            floor=0.0,  # The darkest codes are cut off, and tell nothing of ratios.
        )
        for model, sensor, toe in zip(calibration.models, of_sensor, toes, strict=True)
    ]
    return replace(calibration, models=models)


def measure_code_error(
    calibration: Calibration, response: Response, images: Sequence[Any], homographies: Sequence[np.ndarray | None]
) -> CodeError:
    """How far the frames' codes stray, from the differences of neighbours in exposure.

    Parameters
    ----------
    calibration
        With the final exposures.
    response
        Of all the frames.
    images
        Their linear values, as anything that slices.
    homographies
        From the reference's pixels (x, y) to each frame's; None for a frame that is not aligned.
    """
    models, light = calibration.models, _up_to_white(response)
    aligned = sorted((own.exposure, index) for index, own in enumerate(models) if homographies[index] is not None)
    variances, toes = [np.empty(0)], [np.empty((0, 2, calibration.layout.planes))]
    for (short, dim), (long, bright) in pairwise(aligned):
        onto = np.asarray(homographies[bright]) @ np.linalg.inv(np.asarray(homographies[dim]))
        boxes, clip = sample_boxes(images[dim].shape, calibration.layout), min(models[bright].clip)
        for first, second in _windows(images[dim], images[bright], onto, boxes):
            scale = short / long / models[bright].span
            variance, toe = _block_errors(first / models[dim].span, second * scale, clip * scale, light)
            variances.append(variance / (1 + short / long))
            toes.append(toe)
    variance = np.concatenate(variances)
    codes = np.quantile(variance, TYPICAL) ** 0.5 if len(variance) >= _LEAST_BLOCKS else CodeError().codes
    return CodeError(float(np.clip(codes, *ERRORS)), _toe_bias(np.concatenate(toes), float(light[_TOE])))


def _toe_bias(blocks: np.ndarray, top: float) -> float:
    """The largest bias of a plane at any level up to `top`, from (block, true or recorded light, plane).

    Motion errs both ways, so a median passes over it.
    """
    true, recorded = blocks[:, 0], blocks[:, 1]
    bins = np.digitize(true.mean(axis=1), top * 2.0 ** np.arange(-4, 0))
    errors = (recorded[bins == index] - true[bins == index] for index in np.unique(bins))
    return max((float(np.abs(np.median(own, axis=0)).max()) for own in errors if len(own) >= _LEAST_BLOCKS), default=0)


def _up_to_white(response: Response) -> np.ndarray:
    return np.array(response.light[: np.argmax(response.light) + 1])


def _windows(dim: Any, bright: Any, homography: np.ndarray, boxes: list[Box]) -> Iterator[tuple[np.ndarray, ...]]:
    """Windows of two frames, as (y, x, plane), that show the same but for a small movement."""
    for box in boxes:
        centre = np.array([box.left + box.right, box.top + box.bottom]) / 2
        x, y, scale = homography @ (*centre, 1)
        right, down = np.rint(np.array([x, y]) / scale - centre).astype(int).tolist()
        there = Box(box.top + down, box.left + right, box.bottom + down, box.right + right)
        there = there.intersect(Box.of(bright.shape))
        if not there.empty and min(there.shape) >= 4 * SIDE:
            here = Box(there.top - down, there.left - right, there.bottom - down, there.right - right)
            yield np.atleast_3d(dim[here.slices]), np.atleast_3d(bright[there.slices])


def _block_errors(dim: np.ndarray, bright: np.ndarray, clip: float, light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance in codes of each block that both frames record, and both frames' light in each of the toe.

    Both frames, and the brighter one's clip level, come as light on the dimmer one's scale.
    """

    def coded(values: Any) -> np.ndarray:
        return np.interp(values, light, np.arange(len(light))).astype(np.float32)

    codes, limit = coded(dim), coded(clip)
    positions = follow(*(np.minimum(each, limit).mean(axis=2) / limit for each in (codes, coded(bright))))
    bright = np.atleast_3d(cv2.remap(bright, positions, None, cv2.INTER_LANCZOS4, borderValue=(np.nan,) * 4))
    expected = coded(bright)
    difference = np.where((expected < 0.97 * limit) & (expected > _DARK / 2), codes - expected, np.nan)
    # A block's mean is left out: where a camera mixes colours, it strays from the response by more than noise.
    variance = np.atleast_3d(reduced(difference**2, SIDE) - reduced(difference, SIDE) ** 2).mean(axis=2)
    means = np.stack([np.atleast_3d(reduced(each, SIDE)) for each in (bright, dim)], axis=2)
    return variance[np.isfinite(variance)], means[(means.mean(axis=3) < min(light[_TOE], clip / 2)).all(axis=2)]
