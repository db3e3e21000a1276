"""How each frame of a clip differs from the next. Each thing is found once, and serves every window that has both."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tilehdr.align.flow import Effort
from tilehdr.align.homography import enlarge
from tilehdr.align.kriging import colour_indices
from tilehdr.align.matching import Matcher
from tilehdr.align.motion import Motion, estimate_motions, matching_pair
from tilehdr.align.registration import global_motion
from tilehdr.align.window import read_light, relight
from tilehdr.box import Box
from tilehdr.clip.blur import as_blurred, exposure_blurs
from tilehdr.clip.decoding import DecodedFrame, FrameDecoder
from tilehdr.clip.deflicker import light_change, moved
from tilehdr.clip.frame_cache import FrameCache
from tilehdr.clip.pair_flow import DenseMotion, both_ways
from tilehdr.clip.shadow_flow import Images, Neighbour, lost_in_noise, rigid_in_shadows, through_shadows
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.overview import overview_factor
from tilehdr.sensor.reference import BLURRED
from tilehdr.sensor.stabiliser import VarianceStabiliser
from tilehdr.settings import Settings

_SHADOWS = 0.02  # the share of a frame that only its neighbours show, from which their flow is worth finding
_EFFORTS = {"fast": Effort(1, rough=True), "balanced": Effort(1), "best": Effort(0)}


class _Flows(NamedTuple):
    """Between two frames."""

    forward: DenseMotion
    backward: DenseMotion
    images: Images


class _Bridge(NamedTuple):
    """Past a short frame."""

    across: _Flows  # between the frames before and after it
    outwards: Sequence[DenseMotion]  # from it to those two


class FramePairs:
    """A pair has the number of its first frame. Thread-safe."""

    def __init__(self, decoder: FrameDecoder, model: Callable[[int], SensorModel], settings: Settings) -> None:
        self._decoder, self._model, self._settings = decoder, model, settings
        self.homography = FrameCache(self._find_homography)  # between the overviews; None at a cut
        self.change = FrameCache(self._find_change)  # of the light, as `light_change` gives it
        self.light = FrameCache(self._read_light)  # of one frame, (plane, y, x)
        self._motion, self._flows = FrameCache(self._find_motion), FrameCache(self._find_flows)
        self._shadows, self._bridge = FrameCache(self._find_shadows), FrameCache(self._find_bridge)

    def frames(self, index: int) -> tuple[DecodedFrame, DecodedFrame]:
        first, second = self._decoder(index), self._decoder.beside(index, 1)
        assert first and second
        return first, second

    def path(self, start: int, end: int) -> list[DenseMotion]:
        """The motions that lead from one frame of a scene to another."""
        direction, steps = 1 if start < end else -1, []
        indices = [index for index in range(start, end + direction, direction) if self._decoder(index)]
        while len(indices) > 1:
            here, there = indices[:2]
            if len(indices) > 2 and (bridge := self._bridge(there)):
                steps.append(bridge.across.forward if direction > 0 else bridge.across.backward)
                del indices[:2]
                continue
            step = self._flows(here).forward if direction > 0 else self._flows(there).backward
            if here == start and (bridge := self._bridge(here)):
                step = bridge.outwards[direction > 0]
            elif here == start and (shadows := self._shadows(here)) is not None:
                step = rigid_in_shadows(step, self._in_planes(here, there), shadows)
            steps.append(step)
            del indices[0]
        return steps

    def forget_before(self, index: int, large: int) -> None:
        """What has the size of a frame is kept only from `large` on."""
        for kept in (self.homography, self.change, self._motion, self._shadows):
            kept.forget_before(index)
        for full_size in (self.light, self._flows, self._bridge):
            full_size.forget_before(large)

    def _as_bracket(self, *frames: DecodedFrame) -> tuple[Bracket, list[np.ndarray]]:
        frame, models = frames[0].frame, [self._model(decoded.index) for decoded in frames]
        return Bracket(frame.layout, frame.shape, models, 0), [decoded.overview for decoded in frames]

    def _find_homography(self, index: int) -> np.ndarray | None:
        if not self._settings.align:
            return np.eye(3)
        bracket, overviews = self._as_bracket(*self.frames(index))
        return global_motion(*matching_pair(bracket, overviews, overview_factor(bracket.plane_shape), 0, 1))

    def _find_motion(self, index: int) -> Motion:
        return self._motion_between(self.frames(index), self.homography(index))

    def _motion_between(self, frames: Sequence[DecodedFrame], homography: np.ndarray | None) -> Motion:
        """The second frame's motion on the overviews, with its layers."""
        if homography is None or not self._settings.align:
            return Motion()
        bracket, overviews = self._as_bracket(*frames)
        return estimate_motions(bracket, overviews, overview_factor(bracket.plane_shape), [np.eye(3), homography])[1]

    def _find_change(self, index: int) -> np.ndarray | None:
        return light_change(*self._as_bracket(*self.frames(index)), self._motion(index))

    def _read_light(self, index: int) -> np.ndarray:
        decoded = self._decoder(index)
        assert decoded
        bracket, _ = self._as_bracket(decoded)
        return read_light(decoded.image, Box.of(bracket.plane_shape), bracket, 0, not self._settings.keep_hot_pixels)

    def _find_flows(self, index: int) -> _Flows:
        return self._flows_between(self.frames(index), self.homography(index), self._motion(index), self.change(index))

    def _in_planes(self, here: int, there: int) -> np.ndarray:
        """The homography from a frame's plane pixels to those of a neighbour in its scene."""
        homography, frame = self.homography(min(here, there)), self.frames(min(here, there))[0].frame
        assert homography is not None
        factor = overview_factor(frame.layout.plane_shape(frame.shape))
        return enlarge(homography if here < there else np.linalg.inv(homography), factor)

    def _find_shadows(self, index: int) -> np.ndarray | None:
        """The cells of a frame's overview that only its neighbours show, if they are enough to matter."""
        frames = filter(None, [self._decoder(index), *(self._decoder.beside(index, side) for side in (-1, 1))])
        own, *others = (lost_in_noise(each.overview, self._model(each.index)) for each in frames)
        shadows = own & ~np.logical_or.reduce(others)
        return shadows if shadows.mean() >= _SHADOWS else None

    def _find_bridge(self, index: int) -> _Bridge | None:
        before, after = (self._decoder.beside(index, direction) for direction in (-1, 1))
        if not before or not after or (shadows := self._shadows(index)) is None:
            return None
        into, out_of = self.homography(before.index), self.homography(index)
        if into is None or out_of is None:
            return None
        bracket, overviews = self._as_bracket(before, after)
        forth = self._motion_between((before, after), out_of @ into)
        across = self._flows_between((before, after), out_of @ into, forth, light_change(bracket, overviews, forth))
        earlier, later = self._flows(before.index), self._flows(index)
        neighbours = [
            Neighbour(earlier.images[::-1], self._in_planes(index, before.index), earlier.backward),
            Neighbour(later.images, self._in_planes(index, after.index), later.forward),
        ]
        return _Bridge(across, through_shadows(neighbours, across.images, across.forward, shadows))

    def _flows_between(
        self, frames: Sequence[DecodedFrame], homography: np.ndarray | None, forth: Motion, change: np.ndarray | None
    ) -> _Flows:
        back = self._motion_between(frames[::-1], None if homography is None else np.linalg.inv(homography))
        bracket, _ = self._as_bracket(*frames)
        shape, shorter = bracket.plane_shape, int(bracket.models[1].exposure <= bracket.models[0].exposure)
        curves, lights = [*map(VarianceStabiliser.of, bracket.models)], [self.light(each.index) for each in frames]
        if change is not None:
            # The shorter frame is brought to the other's light, which leaves what that one clips at its clip level.
            to_first = back.on_overview(overview_factor(shape))
            gain = moved(change, to_first, frames[0].overview.shape[2:]) if shorter else -change
            correction = Motion(gain=gain).correction_in(Box.of(shape), shape)
            assert correction is not None
            lights[shorter] = lights[shorter].copy()
            relight(lights[shorter], curves[shorter], correction, colour_indices(bracket.layout), False)
        longer, images = 1 - shorter, [each.image for each in frames]
        if exposure_blurs(bracket, images, [np.eye(3), np.array(forth.homography)])[longer] > BLURRED / 2:
            to_longer, grain = np.array((back if shorter else forth).homography), bracket.models[0].grain[0]
            pair = curves[shorter], curves[longer]
            lights[shorter] = as_blurred(lights[shorter], lights[longer], to_longer, pair, grain)
        first, second = map(Matcher.of(curves[0], curves[1]).grey, lights)
        effort = _EFFORTS[self._settings.preset]
        # The finer flow starts from the longer frame, whose highlights rest on it alone.
        if shorter:
            return _Flows(*both_ways(first, second, forth, back, effort), (first, second))
        return _Flows(*both_ways(second, first, back, forth, effort)[::-1], (first, second))
