"""The variance stabiliser, and the 16-bit code in which a stack holds stabilised light.

A stack is uint16 (frame, plane + 1, y, x). Its last plane says how far each pixel can be trusted.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.response import Response

SATURATED = 65535  # the code of a clipped sample
_HEADROOM = 1.25  # for the overshoot of interpolation


class Trust(IntEnum):
    NONE = 0  # no data, or occluded
    DOUBTFUL = 1  # interpolated beside clipped samples, or guessed: for use where nothing else is known
    WARPED = 2
    EXACT = 3  # as the sensor read it


class Curve(NamedTuple):
    """One frame in units of light: variance = gain · light + floor, and code = √(light + knee) / step."""

    gain: np.ndarray  # these three for each plane
    floor: np.ndarray
    clip: np.ndarray
    knee: float
    step: float

    @classmethod
    def of(cls, response: Response) -> "Curve":
        unit = response.span * response.exposure
        gain, floor = np.array(response.gain) / unit, np.array(response.read_variance) / unit**2
        clip = (np.array(response.clip) - response.black) / unit
        knee = knee_of(float(gain.mean()), float(floor.max()), float(clip.max()))
        step = float(np.sqrt(_HEADROOM * clip.max() + knee)) / (SATURATED - 1)
        return cls(gain.astype(np.float32), floor.astype(np.float32), clip.astype(np.float32), knee, step)


def knee_of(gain: float, floor: float, clip: float) -> float:
    """The offset for which √(light + offset) has about uniform noise.

    Anscombe's is floor / gain. Five σ more keep noise below black invertible. The cap keeps the curve compressive
    where there is no shot noise to speak of.
    """
    return min(floor / max(gain, 1e-30), clip / 64) + 5 * floor**0.5


def decode(stack: np.ndarray, bracket: Bracket) -> np.ndarray:
    """Return a stack's light, (frame, plane, y, x). Clipped samples get their clip level."""
    light = np.empty(stack[:, :-1].shape, np.float32)
    for frame, codes, response in zip(light, stack[:, :-1], bracket.responses, strict=True):
        curve = Curve.of(response)
        frame[:] = np.square(codes * np.float32(curve.step)) - np.float32(curve.knee)
        np.copyto(frame, curve.clip[:, None, None], where=codes == SATURATED)
    return light
