"""The light that a result shows: its own frame's, less what pulses and what one frame alone saw.

A *level* is the log of a frame's light over the reference's, (colour, y, x) on the strips of `align.gain`.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from tilehdr.align.gain import LEAST_GAIN, Colours, measure_change
from tilehdr.align.homography import positions_of, stretch
from tilehdr.align.kriging import colour_indices
from tilehdr.align.matching import sample, sample_field
from tilehdr.align.motion import Motion
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.overview import overview_factor
from tilehdr.sensor.stabiliser import VarianceStabiliser, to_light

_POOLED = 4  # strips along each side of the cells in which a level is checked
_UNEXPLAINED = 0.5  # the share of the difference that a change of light may leave


def light_change(pair: Bracket, overviews: Sequence[np.ndarray], motion: Motion) -> np.ndarray | None:
    """The second frame's level over the first's, on the first's grid. None if they saw the same light."""
    factor, colours = overview_factor(pair.plane_shape), colour_indices(pair.layout)
    first, second = (
        Colours.of(
            to_light(overview[0], model),
            to_light(overview[1], model),
            VarianceStabiliser.of(model),
            colours,
            factor**2 / model.grain[1],
            model.floor is not None,
        )
        for overview, model in zip(overviews, pair.models, strict=True)
    )
    positions = motion.overview_positions(first.light.shape[1:], factor)
    second = second._replace(light=np.stack([sample(own, positions) for own in second.light]))
    if not (change := measure_change(first, second)):
        return None
    level = change.smooth + change.bands
    return level if _explains(level.mean(axis=0), first.light.mean(axis=0), second.light.mean(axis=0)) else None


def _explains(level: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether a level accounts for most of the difference where it acts. What moves can pass for a change of light."""
    size = max(level.shape[1] // _POOLED, 1), max(level.shape[0] // _POOLED, 1)
    level, first, second = (cv2.resize(image, size, interpolation=cv2.INTER_AREA) for image in (level, first, second))
    where = (np.abs(level) > LEAST_GAIN) & (first > 0) & (second > 0)
    if not where.any():
        return False
    ratio, weight = np.log(second[where] / first[where]), np.sqrt(first[where] + second[where]) * np.abs(level[where])
    return bool(weight @ np.abs(ratio - level[where]) < _UNEXPLAINED * (weight @ np.abs(ratio)))


def moved(level: np.ndarray, homography: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A level on another frame's grid. `homography` leads from that frame's overview, of `shape`, to the level's."""
    strips = level.shape[1:]
    positions = positions_of(stretch(shape, strips) @ homography @ stretch(strips, shape), strips)
    return np.stack([sample_field(plane, positions) for plane in level])


def steady_level(levels: np.ndarray, exposures: np.ndarray, own: int, radius: int) -> np.ndarray:
    """The level to show for frame `own`, from those of consecutive frames up to `radius` to each side.

    It is their mean, held between their morphological opening and closing. Those two equal the frame's own level in a
    step, a fade, or any change that lasts over `radius` frames, so these pass as they are. In the mean, a frame counts
    by its squared exposure, as a lamp's pulse in it falls with the exposure. The extremes are cut back to the next
    value, so that a frame that missed its exposure does not count.
    """
    if len(levels) < 3:
        return levels[own]
    length = min(radius + 1, len(levels))
    runs = [
        levels[start : start + length] for start in range(len(levels) - length + 1) if start <= own < start + length
    ]
    opening, closing = np.max([run.min(axis=0) for run in runs], 0), np.min([run.max(axis=0) for run in runs], 0)
    ordered = np.sort(levels, axis=0)
    weights = np.square(exposures) * (radius + 1 - np.abs(np.arange(len(levels)) - own))
    mean = np.tensordot((weights / weights.sum()).astype(np.float32), levels.clip(ordered[1], ordered[-2]), 1)
    return mean.clip(opening, closing)
