"""One block of the stack: every frame, warped onto the reference and stabilised."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cv2
import numpy as np

from tilehdr.align.flow import residual_flow
from tilehdr.align.highlights import mend_highlights
from tilehdr.align.homography import Edges, corners, positions_of, project, refine, translation
from tilehdr.align.matching import Matcher
from tilehdr.align.motion import Motion
from tilehdr.align.warp import warp
from tilehdr.align.window import encode, extent, read_light
from tilehdr.box import Box
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.stabiliser import Curve, Trust

BLOCK = 512  # plane pixels. Fixed, so that the flow never depends on the schedule.
_MARGIN = 40  # the context that a block's flow has
_SLACK = 12  # for the correction of the global motion within a block
# The confidence in a shorter frame's pixel, by its Trust. Beyond the frame's edge its mirror image is a fair hint.
_PRIOR = np.array([0.2, 0.3, 1, 1], np.float32)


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
    curve: Curve
    box: Box

    def within(self, box: Box) -> np.ndarray:
        return self.light[(slice(None), *box.relative_to(self.box).slices)]


def align_block(
    images: Sequence[Any], box: Box, bracket: Bracket, motions: Sequence[Motion], alignment: Alignment
) -> np.ndarray:
    """Return the stack, uint16 (frame, plane + 1, y, x), within `box` of the reference's planes.

    `images` are the frames' sensor values, as anything that slices. A frame whose motion was not found stays empty.
    """
    stack = np.zeros((len(images), bracket.layout.planes + 1, *box.shape), np.uint16)

    def read(index: int, window: Box) -> _View:
        light = read_light(images[index], window, bracket, index, mend=not alignment.keep_hot_pixels)
        return _View(light, Curve.of(bracket.responses[index]), window)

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
    for index in bracket.outwards():
        if not alignment.enabled:
            keep(index, read(index, area))
        elif motions[index].found:
            seed = motions[index].flow_in(area, bracket.plane_shape)
            source = read(index, _window(motions[index], area, seed))
            # A shorter frame is matched to the reference with its highlights filled from the frames between them.
            shorter = source.curve.clip.mean() > 1.1 * filled.curve.clip.mean()
            target = filled if shorter else reference
            positions, trust = _follow(target, source, box, motions[index], seed, bracket, alignment)
            warped = _View(_resampled(source, area, positions, bracket), source.curve, area)
            if shorter:
                filled = _fill(filled, warped, trust)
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
    seen &= ~np.isnan(source.light[0])
    np.copyto(second, np.nan, where=seen == 0)

    start = translation(-window.left, -window.top) @ np.array(motion.homography) @ translation(area.left, area.top)
    # Lens distortion and parallax bend the global motion; a stiff fit takes up what is smooth across the block.
    homography = refine(Edges.of(first), second, start, stiffness=30)
    flow = residual_flow(first, second, homography, box.relative_to(area), alignment.finest, seed)
    if flow is None and homography is start and motion.homography == Motion.homography:
        return None, seen[area.relative_to(window).slices] * np.uint8(Trust.EXACT)

    positions = positions_of(homography, area.shape)
    trust = np.full(area.shape, Trust.WARPED, np.uint8)
    if flow:
        positions[flow.box.slices] = flow.positions
        trust[flow.box.slices][flow.occluded] = Trust.DOUBTFUL
    holes = np.isnan(source.light[0]).view(np.uint8)
    if holes.any():  # interpolation would drag them in
        seen &= cv2.dilate(holes, np.ones((7, 7), np.uint8)) == 0
    return positions, trust * cv2.remap(seen, positions, None, cv2.INTER_NEAREST)  # type: ignore[call-overload]


def _resampled(source: _View, area: Box, positions: np.ndarray | None, bracket: Bracket) -> np.ndarray:
    if positions is None:
        return np.ascontiguousarray(source.within(area))
    return warp(source.light, bracket.layout, source.curve, positions)


def _fill(target: _View, warped: _View, trust: np.ndarray) -> _View:
    """Fill what `target` clips from a shorter frame, first mending that frame, and its trust, where it is in doubt."""
    clip = target.curve.clip[:, None, None]
    clipped = target.light >= clip
    if not clipped.any():
        return _View(target.light, warped.curve, target.box)
    if trust.min() < Trust.WARPED:
        np.copyto(warped.light, target.light, where=np.isnan(warped.light))
        trust[mend_highlights(target.light, target.curve, warped.light, warped.curve, _PRIOR[trust])] = Trust.DOUBTFUL
    return _View(np.where(clipped, np.maximum(warped.light, clip), target.light), warped.curve, target.box)
