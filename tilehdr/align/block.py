"""One block of the stack: every frame, warped onto the reference and stabilised."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cv2
import numpy as np

from tilehdr.align.flow import Effort, better, residual_flow, tolerance_of
from tilehdr.align.highlights import fill_highlights
from tilehdr.align.homography import Edges, corners, positions_of, project, refine, translation
from tilehdr.align.kriging import colour_indices
from tilehdr.align.matching import Matcher, sample, sample_field
from tilehdr.align.motion import Motion
from tilehdr.align.sharpness import blur_kernel, restore_detail
from tilehdr.align.warp import warp
from tilehdr.align.window import encode, extent, read_light, relight
from tilehdr.box import Box
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.reference import BLURRED
from tilehdr.sensor.stabiliser import SATURATED, Trust, VarianceStabiliser, pack_trust

BLOCK = 512  # plane pixels. Fixed, so that the flow never depends on the schedule.
_MARGIN = 40  # the context that a block's flow has
_SLACK = 12  # for the correction of the global motion within a block
_STIFFNESS = 30  # of that correction, in pixels⁻²
_MINOR = 3  # times shorter than the reference, from which a frame is followed only near highlights
_SAME = 1.1  # exposures closer than this ratio count as equal
# For most frames, and for one that fills the reference's highlights: no other frame outweighs its errors there.
_EFFORTS = {
    "fast": (Effort(2, rough=True), Effort(1, rough=True)),
    "balanced": (Effort(1), Effort(0)),
    "best": (Effort(0), Effort(0)),
}


@dataclass(frozen=True)
class Alignment:
    enabled: bool = True
    efforts: tuple[Effort, Effort] = _EFFORTS["balanced"]
    keep_hot_pixels: bool = False
    sparing: bool = False  # leave a much shorter frame out of blocks that have no highlight
    published: bool = False  # for the paper's methods: every frame is followed everywhere, and none is sharpened

    @classmethod
    def of(cls, preset: str, enabled: bool = True, keep_hot_pixels: bool = False, method: str = "wpca") -> "Alignment":
        return cls(
            enabled,
            _EFFORTS[preset if method == "wpca" or preset == "fast" else "best"],
            keep_hot_pixels,
            preset == "fast" and method == "wpca",
            method != "wpca",
        )


class _View(NamedTuple):
    """A frame's light within a box of plane pixels."""

    light: np.ndarray
    curve: VarianceStabiliser
    box: Box
    factor: np.ndarray | None = None  # (y, x), by which a change of light was undone

    def within(self, box: Box) -> np.ndarray:
        return self.light[:, *box.relative_to(self.box).slices]

    def clips_above(self, other: "_View") -> bool:
        """Whether this frame clips at a higher level."""
        return bool(self.curve.clip.mean() > _SAME * other.curve.clip.mean())


class _Part(NamedTuple):
    """A layer within a block."""

    homography: np.ndarray
    box: Box
    mask: np.ndarray  # uint8, in that box


def align_block(
    images: Sequence[Any],
    box: Box,
    bracket: Bracket,
    motions: Sequence[Motion],
    alignment: Alignment,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Warp every frame onto the reference within one block (the paper's sections 3.2 and 3.3).

    Parameters
    ----------
    images : each frame's sensor values, (y, x) or (y, x, 3), as anything that slices.
    box : the block, in the reference's plane pixels.
    motions : each frame's global motion. A frame whose motion was not found stays empty.
    out : zeros, to fill in place of a new array.

    Returns
    -------
    uint16 (frame, plane + 1, y, x): codes of stabilised light, and a last plane of `Trust`.
    """
    stack = np.zeros((len(images), bracket.layout.planes + 1, *box.shape), np.uint16) if out is None else out
    found = [index for index in bracket.outwards() if motions[index].found]
    shortest = min(bracket.models[index].exposure for index in (bracket.reference, *found))

    def read(index: int, window: Box) -> _View:
        light = read_light(images[index], window, bracket, index, mend=not alignment.keep_hot_pixels)
        curve = VarianceStabiliser.of(bracket.models[index])
        correction = motions[index].correction_in(window, bracket.plane_shape)
        if correction is None:
            return _View(light, curve, window)
        relight(
            light, curve, correction, colour_indices(bracket.layout), bracket.models[index].exposure < _SAME * shortest
        )
        return _View(light, curve, window, correction.mean(axis=0))

    def keep(index: int, view: _View, trust: np.ndarray | None = None, borrowed: np.ndarray | None = None) -> None:
        light, inner = view.within(box), box.relative_to(view.box).slices
        stack[index, :-1] = encode(light, view.curve)
        trust = ~np.isnan(light[0]) * np.uint8(Trust.EXACT) if trust is None else trust[inner]
        stack[index, -1] = pack_trust(trust, *(None if own is None else own[inner] for own in (borrowed, view.factor)))

    area = box.grow(_MARGIN).intersect(extent(bracket))
    reference = filled = read(bracket.reference, area)
    np.minimum(reference.light, reference.curve.clip[:, None, None], out=reference.light)
    keep(bracket.reference, reference)
    if not alignment.enabled:
        for index in bracket.outwards():
            keep(index, read(index, area))
        return stack

    # `known` has lower bounds where it is still `clipped`; `filled` has the best guess there.
    known, clipped = reference.light, reference.light >= reference.curve.clip[:, None, None]
    highlights = clipped.any(axis=0) | np.isnan(known[0])
    for index in found:
        # A much shorter frame has little weight but in the highlights. The paper's methods weigh it more.
        minor = _MINOR * bracket.models[index].exposure < bracket.models[bracket.reference].exposure
        if minor and alignment.sparing and not highlights.any():
            continue
        seed = motions[index].flow_in(area, bracket.plane_shape)
        layers = _layers_in(motions[index], area, bracket)
        source = read(index, _window(motions[index], layers, area, seed))
        if not source.clips_above(reference) and (source.light >= source.curve.clip[:, None, None]).all():
            stack[index, :-1], stack[index, -1] = SATURATED, Trust.WARPED
            continue
        # A shorter frame is matched to the reference with its highlights filled from the frames between them.
        target = filled if source.clips_above(filled) else reference
        needed = highlights if minor and not alignment.published else None
        effort = alignment.efforts[source.clips_above(reference) and bool(highlights.any())]
        positions, trust = _follow(target, source, box, motions[index], layers, seed, bracket, effort, needed)
        warped = _resampled(source, area, positions, bracket)
        last = bracket.models[index].exposure < _SAME * shortest
        borrowed = None
        if source.clips_above(reference):
            fill_highlights(known, clipped, warped.light, warped.curve, bracket, trust, last)
            filled = warped._replace(light=np.where(clipped, warped.light, known))
            taken = clipped & (trust > Trust.NONE)
            known = np.where(taken, warped.light, known)
            clipped &= ~taken | (warped.light >= warped.curve.clip[:, None, None])
        elif not alignment.published and motions[index].blur > motions[bracket.reference].blur + BLURRED / 2:
            borrowed = _sharpen(warped, trust, reference, filled, bracket.models[index].grain[0])
        keep(index, warped, trust, borrowed)
    return stack


def _layers_in(motion: Motion, area: Box, bracket: Bracket) -> list[_Part]:
    parts = []
    for layer in motion.layers:
        mask = layer.mask_in(area, bracket.plane_shape)
        left, top, width, height = cv2.boundingRect(mask)
        if width:
            box = Box(area.top + top, area.left + left, area.top + top + height, area.left + left + width)
            box = box.grow(_SLACK).intersect(area)
            parts.append(_Part(np.array(layer.homography), box, mask[box.relative_to(area).slices]))
    return parts


def _window(motion: Motion, layers: list[_Part], area: Box, seed: np.ndarray | None) -> Box:
    """The part of a frame that its motion can bring into `area`."""
    whole = np.array(motion.homography), area if seed is None else area.grow(int(np.abs(seed).max()))
    moves = [whole, *(layer[:2] for layer in layers)]
    landed = np.vstack([project(matrix, corners(box.shape) + np.array([box.left, box.top])) for matrix, box in moves])
    (left, top), (right, bottom) = np.floor(landed.min(axis=0)), np.ceil(landed.max(axis=0))
    return Box(int(top), int(left), int(bottom), int(right)).grow(_SLACK)


def _follow(
    target: _View,
    source: _View,
    box: Box,
    motion: Motion,
    layers: list[_Part],
    seed: np.ndarray | None,
    bracket: Bracket,
    effort: Effort,
    needed: np.ndarray | None,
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

    def local(homography: np.ndarray) -> np.ndarray:
        return translation(-window.left, -window.top) @ homography @ translation(area.left, area.top)

    owners = np.zeros(area.shape, np.uint8)
    for number, layer in enumerate(layers, 1):
        owners[layer.box.relative_to(area).slices][layer.mask > 0] = number
    edges, start = Edges.of(first), local(np.array(motion.homography))
    owner = owners[edges.points[:, 1].astype(int), edges.points[:, 0].astype(int)]
    # Lens distortion and parallax bend the global motion; a stiff fit takes up what is smooth across the block.
    homography = refine(edges.take(owner == 0, whole=True), second, start, _STIFFNESS)
    positions = positions_of(homography, area.shape)
    for number, layer in enumerate(layers, 1):
        part = layer.box.relative_to(area)
        fit = refine(edges.take(owner == number), second, local(layer.homography), _STIFFNESS, shift=True)
        moved = positions_of(fit @ translation(part.left, part.top), part.shape)
        # The overview's cells are coarse, so each pixel that can tell decides for itself.
        own, stays, moves = first[part.slices], sample(second, positions[part.slices]), sample(second, moved)
        tolerance = tolerance_of(own)
        follows = (layer.mask > better(own, moves, stays, tolerance)) | better(own, stays, moves, tolerance)
        np.copyto(positions[part.slices], moved, where=follows[..., None] > 0)
    # A demosaiced picture has no more detail than its mosaic's planes, which are half its size.
    is_demosaiced = bracket.models[bracket.reference].developed and min(bracket.shape) > 2 * BLOCK
    effort = effort.less if is_demosaiced else effort
    flow = residual_flow(first, second, homography, positions, box.relative_to(area), effort, seed, needed)
    if flow is None and not layers and homography is start and motion.homography == Motion.homography:
        return None, seen[area.relative_to(window).slices] * np.uint8(Trust.EXACT)

    trust = np.full(area.shape, Trust.WARPED, np.uint8)
    if flow:
        positions[flow.box.slices] = flow.positions
        trust[flow.box.slices][flow.occluded] = Trust.DOUBTFUL
    if holes.any():  # interpolation would drag them in
        seen &= cv2.dilate(holes.view(np.uint8), np.ones((7, 7), np.uint8)) == 0
    return positions, trust * cv2.remap(seen, positions, None, cv2.INTER_NEAREST)


def _sharpen(frame: _View, trust: np.ndarray, reference: _View, filled: _View, grain: float) -> np.ndarray | None:
    """Restore the detail of a warped frame, in place, if it is blurred. Return the noise that this added."""
    clip = frame.curve.clip
    usable = (trust >= Trust.WARPED) & (np.maximum(reference.light, frame.light) < clip[:, None, None]).all(axis=0)
    kernel = blur_kernel(reference.light, frame.light, usable, reference.curve, frame.curve, grain)
    return None if kernel is None else restore_detail(filled.light, frame.light, kernel, reference.curve, clip)


def _resampled(source: _View, area: Box, positions: np.ndarray | None, bracket: Bracket) -> _View:
    if positions is None:
        factor = None if source.factor is None else source.factor[area.relative_to(source.box).slices]
        return _View(np.ascontiguousarray(source.within(area)), source.curve, area, factor)
    factor = None if source.factor is None else sample_field(source.factor, positions)
    return _View(warp(source.light, bracket.layout, source.curve, positions), source.curve, area, factor)
