"""How each frame of a clip differs from the next. Each thing is found once, and serves every window that has both."""

from collections.abc import Callable

import numpy as np

from tilehdr.align.block import Alignment
from tilehdr.align.kriging import colour_indices
from tilehdr.align.matching import Matcher
from tilehdr.align.motion import Motion, estimate_motions, matching_pair
from tilehdr.align.registration import global_motion
from tilehdr.align.window import read_light, relight
from tilehdr.box import Box
from tilehdr.clip.decoding import DecodedFrame, FrameDecoder
from tilehdr.clip.deflicker import light_change, moved
from tilehdr.clip.frame_cache import FrameCache
from tilehdr.clip.pair_flow import DenseMotion, both_ways
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.overview import overview_factor
from tilehdr.sensor.stabiliser import VarianceStabiliser
from tilehdr.settings import Settings


class FramePairs:
    """A pair has the number of its first frame. Thread-safe."""

    def __init__(self, decoder: FrameDecoder, model: Callable[[int], SensorModel], settings: Settings) -> None:
        self._decoder, self._model, self._settings = decoder, model, settings
        self.homography = FrameCache(self._find_homography)  # between the overviews; None at a cut
        self.change = FrameCache(self._find_change)  # of the light, as `light_change` gives it
        self.light = FrameCache(self._read_light)  # of one frame, (plane, y, x)
        self._motion, self._flows = FrameCache(self._find_motion), FrameCache(self._find_flows)

    def frames(self, index: int) -> tuple[DecodedFrame, DecodedFrame]:
        first, second = self._decoder(index), self._decoder.beside(index, 1)
        assert first and second
        return first, second

    def path(self, start: int, end: int) -> list[DenseMotion]:
        """The motions that lead from one frame of a scene to another."""
        flows = [self._flows(index) for index in range(min(start, end), max(start, end)) if self._decoder(index)]
        return [forward for forward, _ in flows] if start < end else [backward for _, backward in reversed(flows)]

    def forget_before(self, index: int, large: int) -> None:
        """What has the size of a frame is kept only from `large` on."""
        for kept in (self.homography, self.change, self._motion):
            kept.forget_before(index)
        self.light.forget_before(large)
        self._flows.forget_before(large)

    def _as_bracket(self, *frames: DecodedFrame) -> tuple[Bracket, list[np.ndarray]]:
        frame, models = frames[0].frame, [self._model(decoded.index) for decoded in frames]
        return Bracket(frame.layout, frame.shape, models, 0), [decoded.overview for decoded in frames]

    def _find_homography(self, index: int) -> np.ndarray | None:
        if not self._settings.align:
            return np.eye(3)
        bracket, overviews = self._as_bracket(*self.frames(index))
        return global_motion(*matching_pair(bracket, overviews, overview_factor(bracket.plane_shape), 0, 1))

    def _find_motion(self, index: int, backwards: bool = False) -> Motion:
        """The second frame's motion on the overviews, with its layers; or the first's."""
        homography, frames = self.homography(index), self.frames(index)
        if homography is None or not self._settings.align:
            return Motion()
        bracket, overviews = self._as_bracket(*frames[:: -1 if backwards else 1])
        known = [np.eye(3), np.linalg.inv(homography) if backwards else homography]
        return estimate_motions(bracket, overviews, overview_factor(bracket.plane_shape), known)[1]

    def _find_change(self, index: int) -> np.ndarray | None:
        return light_change(*self._as_bracket(*self.frames(index)), self._motion(index))

    def _read_light(self, index: int) -> np.ndarray:
        decoded = self._decoder(index)
        assert decoded
        bracket, _ = self._as_bracket(decoded)
        return read_light(decoded.image, Box.of(bracket.plane_shape), bracket, 0, not self._settings.keep_hot_pixels)

    def _find_flows(self, index: int) -> tuple[DenseMotion, DenseMotion]:
        """To the next frame, and back."""
        frames, forth, back = self.frames(index), self._motion(index), self._find_motion(index, backwards=True)
        bracket, _ = self._as_bracket(*frames)
        shape, shorter = bracket.plane_shape, int(bracket.models[1].exposure <= bracket.models[0].exposure)
        curves, lights = [*map(VarianceStabiliser.of, bracket.models)], [self.light(each.index) for each in frames]
        if (change := self.change(index)) is not None:
            # The shorter frame is brought to the other's light, which leaves what that one clips at its clip level.
            to_first = back.on_overview(overview_factor(shape))
            gain = moved(change, to_first, frames[0].overview.shape[2:]) if shorter else -change
            correction = Motion(gain=gain).correction_in(Box.of(shape), shape)
            assert correction is not None
            lights[shorter] = lights[shorter].copy()
            relight(lights[shorter], curves[shorter], correction, colour_indices(bracket.layout), False)
        first, second = map(Matcher.of(curves[0], curves[1]).grey, lights)
        finest = Alignment.of(self._settings.preset).finest
        # The finer flow starts from the longer frame, whose highlights rest on it alone.
        if shorter:
            return both_ways(first, second, forth, back, finest)
        return both_ways(second, first, back, forth, finest)[::-1]
