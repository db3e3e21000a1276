"""Motion blur grows with the exposure, so a clip would go soft at each long frame. There, a shorter frame stands in.

The reference still gives the geometry. It only loses its say in the stack, where a shorter frame has clearly more
fine detail and the same coarse picture.
"""

import cv2
import numpy as np

from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.stabiliser import Curve, Trust

_SHORTER = 1.4  # the least ratio of exposures at which blur differs
_SHARPER = 1.2  # the least ratio of fine power that counts. Warping alone makes a frame softer, not sharper.
_NOISES = 1.0  # and the least gain in that power, over the noise that it brings
_GHOST = 0.5  # the most coarse difference, in power, over the fine power
_REGION = (31, 31)  # plane pixels over which sharpness is judged
_FINE_GAIN = 0.64  # what taking away a 3×3 binomial blur leaves of the power of white noise


def sharper_frame(bracket: Bracket) -> int | None:
    """The longest of the frames that are short enough to be sharper than the reference."""
    return next((index for index in bracket.outwards() if not _are_long(bracket)[index]), None)


def replace_blurred(stack: np.ndarray, bracket: Bracket) -> bool:
    """Mark, in place, the reference and the frames as long as it as empty where they are blurred. Return if any is."""
    if (shorter := sharper_frame(bracket)) is None:
        return False
    own, other = (Curve.of(bracket.responses[index]) for index in (bracket.reference, shorter))
    first, second = (_grey(stack[index], curve, own) for index, curve in ((bracket.reference, own), (shorter, other)))
    level = cv2.blur(first, (5, 5)).clip(0) + np.float32(own.knee)
    planes = len(own.gain)

    def power(image: np.ndarray, window: tuple[int, int]) -> np.ndarray:
        return cv2.blur(image * image / level, window)  # over the level, so that highlights do not outweigh the rest

    def fine(grey: np.ndarray, curve: Curve) -> tuple[np.ndarray, np.ndarray]:
        noise = _FINE_GAIN / planes * (curve.gain.mean() + curve.floor.mean() * cv2.blur(1 / level, _REGION))
        return power(grey - cv2.GaussianBlur(grey, (3, 3), 0), _REGION) - noise, noise

    (soft, _), (sharp, noise) = fine(first, own), fine(second, other)
    blurred = sharp > _SHARPER * soft.clip(0) + _NOISES * noise
    if not blurred.any():
        return False
    alike = power(cv2.GaussianBlur(first - second, (0, 0), 2), (5, 5)) < _GHOST * sharp
    replaced = blurred & alike & (stack[shorter, -1] >= Trust.WARPED)
    stack[_are_long(bracket), -1] *= ~replaced
    return bool(replaced.any())


def _are_long(bracket: Bracket) -> np.ndarray:
    exposures = np.array([response.exposure for response in bracket.responses])
    return exposures * _SHORTER > exposures[bracket.reference]


def _grey(codes: np.ndarray, curve: Curve, reference: Curve) -> np.ndarray:
    """The mean light of a frame's planes, each cut where the reference clips."""
    total = np.zeros(codes.shape[1:], np.float32)
    for plane, clip in zip(codes, reference.clip, strict=False):
        light = np.square(plane * np.float32(curve.step)) - np.float32(curve.knee)
        total += np.minimum(light, clip)
    return total / len(reference.clip)
