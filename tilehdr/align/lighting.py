"""Each frame's gain: the light that it saw, over the light that the result is to show."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tilehdr.align.bands import reference_bands, share_shown
from tilehdr.align.gain import Change, Colours, measure_change, strip_width
from tilehdr.align.homography import positions_of, stretch
from tilehdr.align.kriging import colour_indices
from tilehdr.align.matching import sample, sample_field
from tilehdr.align.motion import Motion, partners
from tilehdr.parallel import for_each
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.stabiliser import VarianceStabiliser, to_light


def with_gains(
    bracket: Bracket, overviews: Sequence[np.ndarray], factor: int, motions: Sequence[Motion], workers: int = 1
) -> list[Motion]:
    """Measure how the light changed from frame to frame, and return the motions with their `gain`.

    The result shows the reference's light, but the bands of the frames that have least of them.

    Parameters
    ----------
    overviews : for each frame, (mean or maximum, plane, y, x) in sensor values.
    factor : plane pixels along the side of an overview's cell.
    """

    if bracket.models[bracket.reference].developed:
        return list(motions)  # The errors of their curve, which differ by colour and level, would pass for light.

    @lru_cache(maxsize=2 * workers)  # A burst compares every frame with one.
    def aligned(index: int) -> Colours:
        model = bracket.models[index]
        light, peaks = (to_light(part, model) for part in overviews[index])
        curve, colours = VarianceStabiliser.of(model), colour_indices(bracket.layout)
        own = Colours.of(light, peaks, curve, colours, factor**2 / model.grain[1], model.floor is not None)
        if motions[index].homography == Motion.homography and not motions[index].layers:
            return own
        positions = motions[index].overview_positions(light.shape[1:], factor)
        return own._replace(light=np.stack([sample(plane, positions) for plane in own.light]))

    changes: dict[int, Change | None] = {bracket.reference: None}
    pairs = [pair for pair in partners(bracket, lambda index: motions[index].found) if motions[pair[0]].found]
    steps = for_each(lambda pair: measure_change(aligned(pair[1]), aligned(pair[0])), pairs, workers)
    for (index, partner), step in zip(pairs, steps, strict=True):
        before = changes[partner]
        changes[index] = Change(*np.add(step, before)) if step and before else step or before
    if not (some := next(filter(None, changes.values()), None)):
        return list(motions)

    none = Change(*np.zeros_like(some))
    exposures = [bracket.models[index].exposure for index in changes]
    bands = reference_bands([(own or none).bands for own in changes.values()], exposures)
    if bands.any():
        bands *= share_shown(bands.mean(axis=0), aligned(bracket.reference).light.mean(axis=0))
    result = list(motions)
    for index, change in changes.items():
        smooth, relative = change or none
        if np.abs(gain := smooth + relative + bands).max() > 0.002:
            grid = _in_frame(gain, motions[index].on_overview(factor), overviews[0].shape[2:], (relative + bands).any())
            amplitude, largest = np.sqrt(2) * (relative + bands).std(), np.percentile(np.abs(smooth[:, ::4]), 95)
            result[index] = replace(motions[index], gain=grid, bands=float(amplitude), light_change=float(largest))
    return result


def _in_frame(gain: np.ndarray, homography: np.ndarray, shape: tuple[int, ...], banded: bool) -> np.ndarray:
    """Move (colour, y, x) strips from the reference's geometry to a frame's. Without bands, fewer rows are enough."""
    size = (shape[0] if banded else shape[0] // strip_width(shape), gain.shape[2])
    to_strips = stretch(shape, gain.shape[1:]) @ np.linalg.inv(homography) @ stretch(size, shape)
    positions = positions_of(to_strips, size)
    return np.stack([sample_field(plane, positions) for plane in gain]).astype(np.float16)
