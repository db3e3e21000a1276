"""The variance stabiliser, and the 16-bit code in which a stack holds stabilised light.

A stack is uint16 (frame, plane + 1, y, x). Its last plane says how far each pixel can be trusted, and how
alignment changed its noise.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.model import SensorModel

SATURATED = 65535  # the code of a clipped sample


class Trust(IntEnum):
    NONE = 0  # no data
    DOUBTFUL = 1  # the flow failed its forward-backward check, or a highlight was borrowed from nearby
    WARPED = 2
    EXACT = 3  # as the sensor read it


# The last plane's bits, from the lowest: 2 of `Trust`; 6 of the share of the reference's noise that the frame was given
# with the detail that it lacked; 8, signed, of the factor by which its light was corrected. Zeros mean neither.
TRUST_BITS = 3
BORROWED_SHIFT, BORROWED_STEPS = 2, 48
FACTOR_SHIFT, FACTOR_STEPS = 8, 32


def pack_trust(trust: np.ndarray, borrowed: np.ndarray | None, factor: np.ndarray | None) -> np.ndarray:
    """The last plane of a frame. It is 0 where there are no data."""
    plane = trust.astype(np.uint16)
    if borrowed is not None:
        plane |= np.rint(np.minimum(borrowed * BORROWED_STEPS, 63)).astype(np.uint16) << BORROWED_SHIFT
    if factor is not None:
        steps = np.rint((factor - 1) * FACTOR_STEPS).clip(1 - FACTOR_STEPS, 127).astype(np.int16)
        plane |= (steps << FACTOR_SHIFT).view(np.uint16)
    return plane * (trust != Trust.NONE)


class VarianceStabiliser(NamedTuple):
    """One frame in units of light: variance = gain · light + floor, and code = √(light + knee) / step.

    Light is the paper's normalised value (its equation 2), scaled so that 1 is the white of the shortest exposure.
    The root is its stabiliser f = ∫ dt / σ(t) for a variance that is linear in the light.
    """

    gain: np.ndarray  # these three for each plane
    floor: np.ndarray
    clip: np.ndarray
    knee: float
    step: float

    @classmethod
    def of(cls, model: SensorModel) -> "VarianceStabiliser":
        unit = model.units
        gain, floor = np.array(model.gain) / unit, np.array(model.read_variance) / unit**2
        # Rounded as the samples are, so that one at the clip level compares equal.
        clip = to_light(np.array(model.clip, np.float32)[:, None, None], model).ravel()
        knee = knee_of(float(gain.mean()), float(floor.max()), float(clip.max()))
        step = float(np.sqrt(clip.max() + knee)) / (SATURATED - 1)
        # The code's own rounding is noise too. It matters only for float input that has next to none.
        gain, floor = gain + step**2 / 3, floor + knee * step**2 / 3
        return cls(gain.astype(np.float32), floor.astype(np.float32), clip, knee, step)


def knee_of(gain: float, floor: float, clip: float, margin: float = 5) -> float:
    """The offset for which √(light + offset) has about uniform noise.

    Anscombe's is floor / gain. A `margin`, in σ, keeps noise below black invertible. The cap keeps the curve
    compressive where there is no shot noise to speak of.
    """
    return min(floor / max(gain, 1e-30), clip / 64) + margin * floor**0.5


def decode(stack: np.ndarray, bracket: Bracket) -> np.ndarray:
    """Return a stack's light, (frame, plane, y, x). Clipped samples get their clip level."""
    light = np.empty(stack[:, :-1].shape, np.float32)
    for frame, codes, model in zip(light, stack[:, :-1], bracket.models, strict=True):
        curve = VarianceStabiliser.of(model)
        frame[:] = np.square(codes * np.float32(curve.step)) - np.float32(curve.knee)
        np.copyto(frame, curve.clip[:, None, None], where=codes == SATURATED)
    return light


def to_light(planes: np.ndarray, model: SensorModel, out: np.ndarray | None = None) -> np.ndarray:
    """Turn (plane, y, x) float32 sensor values into light."""
    light = np.subtract(planes, np.array(model.black, np.float32)[:, None, None], out=out)
    light *= (1 / model.units).astype(np.float32)[:, None, None]
    return light
