"""The stack of one window, from frames whose dense motion is known."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from tilehdr.align.highlights import fill_highlights
from tilehdr.align.kriging import colour_indices
from tilehdr.align.matching import sample_field
from tilehdr.align.motion import Motion
from tilehdr.align.sharpness import blur_kernel, restore_detail
from tilehdr.align.warp import warp
from tilehdr.align.window import encode, relight
from tilehdr.box import Box, Grid
from tilehdr.clip.pair_flow import BLOCK, MARGIN, DenseMotion, chained
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.reference import BLURRED
from tilehdr.sensor.stabiliser import Trust, VarianceStabiliser, pack_trust

_SAME = 1.1  # exposures closer than this ratio count as equal
_TAPS = 4  # plane pixels around a position that resampling reads
_GHOST = 0.5  # of the detail that blur took: the most by which two frames' coarse pictures may differ


class Source(NamedTuple):
    """A frame of a window."""

    light: np.ndarray  # float32 (plane, y, x), shared between windows
    path: Sequence[DenseMotion]  # from the reference to it
    difference: Motion  # for its gain and its blur


class _Warped(NamedTuple):
    light: np.ndarray
    curve: VarianceStabiliser
    trust: np.ndarray
    factor: np.ndarray | None  # (y, x), by which a change of light was undone


def window_stack(sources: Sequence[Source], bracket: Bracket, area: Box) -> tuple[np.ndarray, Bracket]:
    """Warp a window onto its reference within `area`.

    Returns
    -------
    The stack, as `align_block` makes it, and the bracket to fuse it as. Blur grows with the exposure, so a clip would
    go soft at each long frame. A blurred reference therefore gives only the geometry, and the longest sharp frame
    becomes the fusion's reference.
    """
    sharp = [index for index, source in enumerate(sources) if source.difference.blur < BLURRED / 2]
    best = max(sharp, key=lambda index: bracket.models[index].exposure)
    fused = bracket if bracket.reference in sharp else replace(bracket, reference=best)
    # Borrowed noise is counted in the σ of the fusion's reference, which may be shorter than the frame that lends.
    lent = min(bracket.models[fused.reference].exposure / bracket.models[best].exposure, 1) ** 0.5
    whole = Box.of(bracket.plane_shape)
    stack = np.zeros((len(sources), bracket.layout.planes + 1, *whole.shape), np.uint16)
    for box in Grid.over(whole, *BLOCK):
        if box.intersect(area).empty:
            continue
        outer = box.grow(MARGIN).intersect(whole)
        frames = [_warped(source, index, outer, bracket) for index, source in enumerate(sources)]
        _fill_highlights(frames, fused)
        if fused is not bracket:
            _drop_ghosts(frames, bracket, best)
        inner = box.relative_to(outer).slices
        for index, frame in enumerate(frames):
            borrowed = None if index in sharp else _sharpen(frame, frames[best], bracket.models[index].grain[0])
            borrowed = None if borrowed is None else borrowed * np.float32(lent)
            stack[index, :-1, *box.slices] = encode(frame.light[:, *inner], frame.curve)
            extras = (None if own is None else own[inner] for own in (borrowed, frame.factor))
            trust = frame.trust[inner]
            if len(sources[index].path) > 1:  # Errors add up along a chain.
                trust = np.where(trust == Trust.WARPED, np.uint8(Trust.DOUBTFUL), trust)
            stack[index, -1, *box.slices] = pack_trust(trust, *extras)
    return stack, fused


def _warped(source: Source, index: int, box: Box, bracket: Bracket) -> _Warped:
    curve, whole = VarianceStabiliser.of(bracket.models[index]), Box.of(bracket.plane_shape)
    positions, trust = chained(source.path, box)
    window, inside = box, box
    if positions is not None:
        left, right, top, bottom = (end for axis in cv2.split(positions) for end in cv2.minMaxLoc(axis)[:2])
        # Bounded, since flow that failed may point anywhere.
        window = Box(int(top), int(left), int(bottom), int(right)).grow(_TAPS).intersect(whole.grow(_TAPS))
        if (inside := window.intersect(whole)).empty:
            return _Warped(np.full((bracket.layout.planes, *box.shape), np.nan, np.float32), curve, trust * 0, None)
    light = np.pad(source.light[:, *inside.slices], ((0, 0), *inside.padding_to(window)), "symmetric")
    factor = None
    if (correction := source.difference.correction_in(window, whole.shape)) is not None:
        relight(light, curve, correction, colour_indices(bracket.layout), _is_shortest(index, bracket))
        factor = correction.mean(axis=0)
    holes = np.isnan(light[0])
    if positions is None:
        trust[holes] = Trust.NONE
        return _Warped(np.minimum(light, curve.clip[:, None, None], out=light), curve, trust, factor)
    seen = np.zeros(window.shape, np.uint8)
    seen[inside.relative_to(window).slices] = 1
    if holes.any():  # interpolation would drag them in
        seen &= cv2.dilate(holes.view(np.uint8), np.ones((7, 7), np.uint8)) == 0
    positions = cv2.subtract(positions, (window.left, window.top, 0, 0))  # type: ignore[call-overload]
    trust *= cv2.remap(seen, positions, None, cv2.INTER_NEAREST)
    factor = None if factor is None else sample_field(factor, positions)
    return _Warped(warp(light, bracket.layout, curve, positions), curve, trust, factor)


def _is_shortest(index: int, bracket: Bracket) -> bool:
    return bracket.models[index].exposure < _SAME * min(model.exposure for model in bracket.models)


def _fill_highlights(frames: Sequence[_Warped], bracket: Bracket) -> None:
    reference = frames[bracket.reference]
    shorter = [own for own in bracket.outwards() if frames[own].curve.clip.mean() > _SAME * reference.curve.clip.mean()]
    if not shorter:
        return
    known, clipped = reference.light.copy(), reference.light >= reference.curve.clip[:, None, None]
    for index in shorter:
        light, curve, trust, _ = frames[index]
        fill_highlights(known, clipped, light, curve, bracket, trust, _is_shortest(index, bracket))
        taken = clipped & (trust > Trust.NONE)
        np.copyto(known, light, where=taken)
        clipped &= ~taken | (light >= curve.clip[:, None, None])


def _drop_ghosts(frames: Sequence[_Warped], bracket: Bracket, best: int) -> None:
    """Give the lead back to the reference where the sharp frame shows something else."""
    own, sharp = frames[bracket.reference], frames[best]
    clip = own.curve.clip[:, None, None]
    soft, crisp = (cv2.patchNaNs(np.minimum(frame.light, clip).mean(axis=0), 0) for frame in (own, sharp))
    coarse = cv2.GaussianBlur(crisp, (0, 0), 3)
    difference = cv2.blur(np.square(cv2.GaussianBlur(soft, (0, 0), 3) - coarse), (7, 7))
    detail = cv2.blur(np.square(crisp - coarse), (15, 15))  # with the noise
    ghost = (difference > _GHOST * detail + np.square(0.03 * coarse)) | (sharp.trust == Trust.NONE)
    ghost &= (own.light < clip).all(axis=0)
    for index in bracket.outwards():
        if bracket.models[index].exposure <= bracket.models[bracket.reference].exposure:
            frames[index].trust[ghost] = Trust.NONE


def _sharpen(frame: _Warped, sharp: _Warped, grain: float) -> np.ndarray | None:
    """Give a blurred frame, in place, the detail of a sharp one. Return the noise that this added."""
    clip, known = frame.curve.clip, np.where(sharp.trust > Trust.NONE, sharp.light, frame.light)
    usable = np.minimum(frame.trust, sharp.trust) >= Trust.WARPED
    usable &= (np.maximum(known, frame.light) < np.minimum(clip, sharp.curve.clip)[:, None, None]).all(axis=0)
    kernel = blur_kernel(known, frame.light, usable, sharp.curve, frame.curve, grain)
    if kernel is None:
        return None
    light = frame.light.copy()
    borrowed = restore_detail(known, light, kernel, sharp.curve, clip)
    np.copyto(frame.light, light, where=sharp.trust > Trust.NONE)
    return borrowed * (sharp.trust > Trust.NONE)
