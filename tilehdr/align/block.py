"""One block of the stack: every frame, warped onto the reference and stabilised."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cv2
import numpy as np

from tilehdr.align.flow import residual_flow
from tilehdr.align.highlights import vet_highlights
from tilehdr.align.homography import Edges, corners, positions_of, project, refine, translation
from tilehdr.align.matching import Matcher
from tilehdr.align.motion import Motion
from tilehdr.align.warp import warp
from tilehdr.align.window import encode, extent, read_light
from tilehdr.box import Box
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.stabiliser import Trust, VarianceStabiliser

BLOCK = 512  # plane pixels. Fixed, so that the flow never depends on the schedule.
_MARGIN = 40  # the context that a block's flow has
_SLACK = 12  # for the correction of the global motion within a block
_STIFFNESS = 30  # of that correction, in pixels⁻²
_SAME = 1.1  # exposures closer than this ratio count as equal


@dataclass(frozen=True)
class Alignment:
    enabled: bool = True
    finest: int = 0  # the pyramid level at which the flow stops
    keep_hot_pixels: bool = False

    @classmethod
    def of(cls, preset: str, enabled: bool = True, keep_hot_pixels: bool = False) -> "Alignment":
        return cls(enabled, 1 if preset == "fast" else 0, keep_hot_pixels)


class _View(NamedTuple):
    """A frame's light within a box of plane pixels."""

    light: np.ndarray
    curve: VarianceStabiliser
    box: Box

    def within(self, box: Box) -> np.ndarray:
        return self.light[:, *box.relative_to(self.box).slices]

    def clips_above(self, other: "_View") -> bool:
        """Whether this frame clips at a higher level."""
        return bool(self.curve.clip.mean() > _SAME * other.curve.clip.mean())

    def filled_from(self, shorter: "_View") -> "_View":
        clip = self.curve.clip[:, None, None]
        return shorter._replace(light=np.where(self.light < clip, self.light, np.maximum(shorter.light, clip)))


def align_block(
    images: Sequence[Any], box: Box, bracket: Bracket, motions: Sequence[Motion], alignment: Alignment
) -> np.ndarray:
    """Warp every frame onto the reference within one block (the paper's sections 3.2 and 3.3).

    Parameters
    ----------
    images : each frame's sensor values, (y, x) or (y, x, 3), as anything that slices.
    box : the block, in the reference's plane pixels.
    motions : each frame's global motion. A frame whose motion was not found stays empty.

    Returns
    -------
    uint16 (frame, plane + 1, y, x): codes of stabilised light, and a last plane of `Trust`.
    """
    stack = np.zeros((len(images), bracket.layout.planes + 1, *box.shape), np.uint16)

    def read(index: int, window: Box) -> _View:
        light = read_light(images[index], window, bracket, index, mend=not alignment.keep_hot_pixels)
        return _View(light, VarianceStabiliser.of(bracket.models[index]), window)

    def keep(index: int, view: _View, trust: np.ndarray | None = None) -> None:
        light = view.within(box)
        encode(light, view.curve, stack[index, :-1])
        if trust is None:
            stack[index, -1] = ~np.isnan(light[0]) * np.uint16(Trust.EXACT)
        else:
            stack[index, -1] = trust[box.relative_to(view.box).slices]

    area = box.grow(_MARGIN).intersect(extent(bracket))
    reference = filled = read(bracket.reference, area)
    keep(bracket.reference, reference)
    if not alignment.enabled:
        for index in bracket.outwards():
            keep(index, read(index, area))
        return stack

    found = [index for index in bracket.outwards() if motions[index].found]
    shortest = min((bracket.models[index].exposure for index in found), default=0)
    for index in found:
        seed = motions[index].flow_in(area, bracket.plane_shape)
        source = read(index, _window(motions[index], area, seed))
        # A shorter frame is matched to the reference with its highlights filled from the frames between them.
        target = filled if source.clips_above(filled) else reference
        positions, trust = _follow(target, source, box, motions[index], seed, bracket, alignment)
        warped = _View(_resampled(source, area, positions, bracket), source.curve, area)
        last = bracket.models[index].exposure < _SAME * shortest
        if source.clips_above(reference):
            vet_highlights(reference.light, reference.curve, warped.light, warped.curve, bracket.layout, trust, last)
        if source.clips_above(filled) and not last:
            filled = filled.filled_from(warped)
        keep(index, warped, trust)
    return stack


def _window(motion: Motion, area: Box, seed: np.ndarray | None) -> Box:
    """The part of a frame that its motion can bring into `area`."""
    reach = area if seed is None else area.grow(int(np.abs(seed).max()))
    landed = project(np.array(motion.homography), corners(reach.shape) + np.array([reach.left, reach.top]))
    (left, top), (right, bottom) = np.floor(landed.min(axis=0)), np.ceil(landed.max(axis=0))
    return Box(int(top), int(left), int(bottom), int(right)).grow(_SLACK)


def _follow(
    target: _View,
    source: _View,
    box: Box,
    motion: Motion,
    seed: np.ndarray | None,
    bracket: Bracket,
    alignment: Alignment,
) -> tuple[np.ndarray | None, np.ndarray]:
    """Find where each pixel of `target` lies in `source` (None: nothing moved), and how far to trust that."""
    area, window = target.box, source.box
    matcher = Matcher.of(target.curve, source.curve)
    first, second = matcher.grey(target.light), matcher.grey(source.light)
    seen = np.zeros(window.shape, np.uint8)
    seen[extent(bracket).intersect(window).relative_to(window).slices] = 1
    holes = np.isnan(source.light[0])
    seen &= ~holes
    np.copyto(second, np.nan, where=seen == 0)

    start = translation(-window.left, -window.top) @ np.array(motion.homography) @ translation(area.left, area.top)
    # Lens distortion and parallax bend the global motion; a stiff fit takes up what is smooth across the block.
    homography = refine(Edges.of(first), second, start, _STIFFNESS)
    flow = residual_flow(first, second, homography, box.relative_to(area), alignment.finest, seed)
    if flow is None and homography is start and motion.homography == Motion.homography:
        return None, seen[area.relative_to(window).slices] * np.uint8(Trust.EXACT)

    positions = positions_of(homography, area.shape)
    trust = np.full(area.shape, Trust.WARPED, np.uint8)
    if flow:
        positions[flow.box.slices] = flow.positions
        trust[flow.box.slices][flow.occluded] = Trust.DOUBTFUL
    if holes.any():  # interpolation would drag them in
        seen &= cv2.dilate(holes.view(np.uint8), np.ones((7, 7), np.uint8)) == 0
    return positions, trust * cv2.remap(seen, positions, None, cv2.INTER_NEAREST)


def _resampled(source: _View, area: Box, positions: np.ndarray | None, bracket: Bracket) -> np.ndarray:
    if positions is None:
        return np.ascontiguousarray(source.within(area))
    return warp(source.light, bracket.layout, source.curve, positions)
