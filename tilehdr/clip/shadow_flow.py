"""Motion in the shadows of a short frame, where it sees nothing to follow.

The longer frames before and after it do. So the flow between those two is halved, after Kang, Uyttendaele, Winder and
Szeliski, "High dynamic range video", 2003.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from tilehdr.align.flow import errors, tolerance_of
from tilehdr.align.homography import positions_of
from tilehdr.align.matching import sample, sample_field
from tilehdr.clip.pair_flow import DenseMotion
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.stabiliser import Trust, VarianceStabiliser, to_light

_WIDE = 25  # plane pixels over which one motion is chosen; in a narrow window, each would win by chance
_CLEARLY = 0.1  # the misfit by which the halved flow must be better
_PRIOR = 2.0  # and that by which it may be worse in the shadows, where a short frame's flow fits its noise
_HIDDEN = 1.5  # the misfit from which two frames show different things

Images = tuple[np.ndarray, np.ndarray]  # the matching images of two frames


class Neighbour(NamedTuple):
    """A longer frame, seen from the short one."""

    images: Images  # the short frame's, and this one's
    homography: np.ndarray
    motion: DenseMotion


def lost_in_noise(overview: np.ndarray, model: SensorModel) -> np.ndarray:
    """The cells of an overview in which light is below a sample's noise: bool (y, x)."""
    curve, light = VarianceStabiliser.of(model), cv2.blur(to_light(overview[0], model).mean(axis=0), (5, 5)).clip(0)
    return light * light < curve.gain.mean() * light + curve.floor.mean()


def through_shadows(
    neighbours: Sequence[Neighbour], outer: Images, across: DenseMotion, shadows: np.ndarray
) -> list[DenseMotion]:
    """The motions from a short frame to the one before and the one after, by whichever flow suits all three.

    Parameters
    ----------
    outer : the matching images of those two.
    across : the motion from the first of them to the second.
    shadows : bool, on any grid over the short frame. Far from them its own flow stands.
    """
    shape = outer[0].shape
    grid, tolerances = positions_of(np.eye(3), shape), [tolerance_of(each.images[0]) for each in neighbours]

    def misfits(positions: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Of the short frame to each neighbour, and of those to each other."""
        first, second = map(sample, outer, positions)
        pairs = [(each.images[0], sample(each.images[1], own)) for each, own in zip(neighbours, positions, strict=True)]
        return [
            np.log1p(cv2.blur(errors(*pair, tolerance), (3, 3)))
            for pair, tolerance in zip([*pairs, (first, second)], [*tolerances, tolerance_of(first)], strict=True)
        ]

    direct = [grid if each.motion.shifts is None else grid + each.motion.shifts for each in neighbours]
    halved = _halved([positions_of(each.homography, shape) for each in neighbours], across)
    old, new = misfits(direct), misfits(halved)
    darkness = _darkness(shadows, shape)
    near = darkness > 0
    better = near & (cv2.blur(np.subtract(old, new).sum(axis=0), (_WIDE, _WIDE)) > _CLEARLY - _PRIOR * darkness)
    # The short frame cannot overrule a ghost in its shadows, so only one of two that differ is kept.
    hidden = near & (cv2.blur(np.where(better, new[2], old[2]), (9, 9)) > _HIDDEN)
    for own, other in zip(direct, halved, strict=True):  # Beyond one's edge, the other is all that there is.
        hidden &= np.isfinite(sample(np.zeros(shape, np.float32), np.where(better[..., None], other, own)))
    if not (better | hidden).any():
        return [each.motion for each in neighbours]
    first_is_worse = cv2.blur(np.where(better, new[0] - new[1], old[0] - old[1]), (_WIDE, _WIDE)) > _CLEARLY
    motions = []
    for each, own, other, worse in zip(neighbours, direct, halved, (first_is_worse, ~first_is_worse), strict=True):
        trust = np.full(shape, Trust.WARPED, np.uint8) if each.motion.trust is None else each.motion.trust.copy()
        trust[better], trust[hidden & worse] = Trust.WARPED, Trust.NONE
        motions.append(DenseMotion(cv2.copyTo(other, better.view(np.uint8), own.copy()) - grid, trust))
    return motions


def rigid_in_shadows(motion: DenseMotion, homography: np.ndarray, shadows: np.ndarray) -> DenseMotion:
    """At an end of a scene there is no flow to halve. The camera's own motion lags a subject, but tears nothing."""
    if motion.shifts is None:
        return motion
    shape = motion.shifts.shape[:2]
    rigid = positions_of(homography, shape) - positions_of(np.eye(3), shape)
    return motion._replace(shifts=motion.shifts + _darkness(shadows, shape)[..., None] * (rigid - motion.shifts))


def _darkness(shadows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From 0 far from the shadows to 1 where they fill a quarter of the surroundings."""
    share = cv2.blur(cv2.resize(shadows.view(np.uint8) * 255, shape[::-1]), (4 * _WIDE,) * 2)
    return np.minimum(share / np.float32(64), 1)


def _halved(rigid: Sequence[np.ndarray], across: DenseMotion) -> list[np.ndarray]:
    """Positions in the two frames that `across` links, and that depart equally from the camera's own motion."""
    before, shifts, apart = rigid[0], across.shifts, rigid[1] - rigid[0]
    if shifts is None:
        return [before + apart / 2] * 2
    for _ in range(3):
        before = rigid[0] + (apart - sample_field(shifts, before)) / 2
    return [before, before + sample_field(shifts, before)]
