"""Motion blur grows with the exposure, so a clip would go soft at each long frame. There, a shorter frame stands in.

The reference still gives the geometry. It only loses its say in the stack, where a shorter frame has clearly more
fine detail and the same coarse picture.
"""

from typing import NamedTuple

import cv2
import numpy as np

from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.stabiliser import TRUST_BITS, Trust, VarianceStabiliser

_SHORTER = 1.4  # the least ratio of exposures at which blur differs
_SHARPER = 1.2  # the least ratio of fine power that counts. Warping alone makes a frame softer, not sharper.
_GHOST = 0.4  # the most coarse difference, in power, over the fine power
_FINE_GAIN = 0.64  # what taking away a 3×3 binomial blur leaves of the power of white noise
# Windows in plane pixels: for one place, for its sharpness, and for whether blur is widespread.
_NEAR, _REGION, _WIDE = (7, 7), (31, 31), (63, 63)


class _Detail(NamedTuple):
    """A frame's fine structure. Powers are over the level, so that highlights do not outweigh the rest."""

    frame: int
    grey: np.ndarray
    power: np.ndarray  # less that of the noise
    noise: np.ndarray


def shorter_frames(bracket: Bracket) -> list[int]:
    """The nearest frame of each exposure that is short enough to be sharper than the reference, longest first."""
    chosen = [bracket.reference]
    for index in bracket.outwards():
        if bracket.models[index].exposure * _SHORTER <= bracket.models[chosen[-1]].exposure:
            chosen.append(index)
    return chosen[1:]


def replace_blurred(stack: np.ndarray, bracket: Bracket) -> bool:
    """Mark the long frames as empty, in place, where the reference is blurred. Return whether it is anywhere."""
    curves = [VarianceStabiliser.of(model) for model in bracket.models]
    limit = curves[bracket.reference]
    level = cv2.blur(_grey(stack[bracket.reference], limit, limit), (5, 5)).clip(0) + np.float32(limit.knee)

    def detail(index: int) -> _Detail:
        grey, curve = _grey(stack[index], curves[index], limit), curves[index]
        noise = _FINE_GAIN / len(curve.gain) * (curve.gain.mean() + curve.floor.mean() / level)
        power = np.square(grey - cv2.GaussianBlur(grey, (3, 3), 0)) / level - noise
        return _Detail(index, grey, power * (stack[index, -1] != Trust.NONE), noise)

    own = best = detail(bracket.reference)
    # Go to shorter frames while they gain more in sharpness than they cost in noise.
    for other in map(detail, shorter_frames(bracket)):
        if best is not own and other.power.mean() < _SHARPER * best.power.mean() + other.noise.mean():
            break
        best = other
    sharp, soft, noise = (cv2.blur(image, _REGION) for image in (best.power, own.power, best.noise))
    blurred = sharp > _SHARPER * soft.clip(0) + noise
    if not _widespread(blurred).any():
        return False
    # Judged closely too, or one sharp edge would hand the smooth surfaces around it to the noisier frame.
    near = cv2.blur(best.power, _NEAR)
    difference = cv2.blur(np.square(cv2.GaussianBlur(own.grey - best.grey, (0, 0), 2)) / level, _NEAR)
    alike = (difference < _GHOST * np.minimum(near, sharp)) & (stack[best.frame, -1] & TRUST_BITS >= Trust.WARPED)
    replaced = _widespread(blurred & (near > noise) & alike)
    exposures = np.array([model.exposure for model in bracket.models])
    stack[exposures >= _SHORTER * exposures[best.frame], -1] *= ~replaced
    return bool(replaced.any())


def _widespread(mask: np.ndarray) -> np.ndarray:
    """Blur covers whole surfaces. A lone sharper edge is more often one that moved, and was not quite followed."""
    return mask & (cv2.blur(mask.astype(np.float32), _WIDE) > 0.5)


def _grey(codes: np.ndarray, curve: VarianceStabiliser, limit: VarianceStabiliser) -> np.ndarray:
    """The mean light of a frame's planes, each cut where `limit` clips."""
    total = np.zeros(codes.shape[1:], np.float32)
    for plane, clip in zip(codes[:-1], limit.clip, strict=True):
        total += np.minimum(np.square(plane * np.float32(curve.step)) - np.float32(curve.knee), clip)
    return total / len(limit.clip)
