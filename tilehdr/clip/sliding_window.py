"""The window of frames that each result is merged from.

Everything here depends only on a frame's number and on the frames near it, never on where a segment began. That is why
any part of a clip gives the pixels of the whole.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from heapq import merge
from itertools import islice

import numpy as np

from tilehdr.clip.calibration import HEAD, ClipCalibration, calibrate_clip, split_exposures
from tilehdr.clip.cycle import Step, find_phase
from tilehdr.clip.decoding import MOST_SKIPPED, DecodedFrame, FrameDecoder, measured_step, stated_step
from tilehdr.clip.deflicker import moved, steady_level
from tilehdr.clip.footage import Footage
from tilehdr.clip.frame_cache import FrameCache
from tilehdr.clip.frame_pairs import FramePairs
from tilehdr.clip.response import find_clip_response
from tilehdr.clip.settings import VideoSettings
from tilehdr.engine.process import one_thread
from tilehdr.errors import InputError
from tilehdr.sensor.frame import Warn
from tilehdr.sensor.model import SensorModel

# By the cycle's length. In whole cycles every result has the same exposures, and so the same grain.
_WINDOWS = {1: 5, 2: 4}
_LEAST_GAIN = 0.002  # a smaller one is not applied
_CHECK_EVERY = 7  # frames; no cycle divides it
_JUMP = 0.5  # stops up times stops down, from which a frame is taken to stand out from both its neighbours


@dataclass(frozen=True)
class WindowFrame:
    """A frame of a window."""

    decoded: DecodedFrame
    model: SensorModel
    homography: np.ndarray  # from the cells of the reference's overview to this frame's


class SlidingWindow:
    """Results are counted from 0: one for each frame or, with `settings.step`, one for each cycle. Thread-safe."""

    def __init__(self, decoder: FrameDecoder, measured: ClipCalibration, settings: VideoSettings) -> None:
        self.decoder, self.measured, self.settings = decoder, measured, settings
        decoder.first = measured.frames[0]
        length = len(measured.cycle)
        self.stride = length if settings.step else 1
        self.size = length if settings.step else settings.window or _WINDOWS.get(length, length)
        if self.size < length:
            raise InputError(
                f"A window of {self.size} cannot hold the clip's {length} exposures, so the picture would flicker. "
                f"Give --window {length} or more."
            )
        # How many steps to each side tell a frame's phase in the cycle.
        self._context = length if settings.step or measured.source != "stated" else 0
        self._step, self._model = FrameCache(self._find_step), FrameCache(self._find_model)
        self.pairs = FramePairs(decoder, self._model, settings)
        # A change of light that lasts longer than so many frames is the scene's own.
        self._radius = self.size - 1 if settings.step or length == 1 else length
        self._side = max(self.size - 1, self._radius)
        # Brackets that share no frames gain nothing by it, and the published methods align as the paper does.
        self.shares_flow = settings.align and settings.method == "wpca" and not (settings.step or settings.wrap)

    @property
    def reach(self) -> int:
        """How many frames to each side of its own a result depends on, if none is corrupt."""
        return self._side + self._context

    @property
    def frames_held(self) -> int:
        """The most that making one result after another holds, in decoded frames. Light and flow count as eight."""
        return max(HEAD, self._behind + self.stride + self.reach + 1) + 8 * (self.size + 1) * self.shares_flow

    @property
    def _behind(self) -> int:
        """How many frames before a result's own are kept."""
        return self.reach + 1 + (MOST_SKIPPED if self.settings.skip_corrupt else 0)

    def count(self, frames: int) -> int:
        """How many results a clip of so many frames gives."""
        return -(-frames // self.stride)

    def window(self, number: int) -> list[WindowFrame]:
        """The reference, then its neighbours from near to far. At a cut, it takes more of the other side."""
        reference = self._reference(number)
        sides = (self._walk(reference, direction) for direction in (1, -1))
        others = merge(*sides, key=lambda member: abs(member.decoded.index - reference.index))
        members = [WindowFrame(reference, self._model(reference.index), np.eye(3)), *islice(others, self.size - 1)]
        # Where a frame was dropped, its exposure is fetched from further off.
        present, wanted = {member.model.exposure for member in members}, len(set(self.measured.exposures))
        while len(present) < wanted and (member := next(others, None)):
            if member.model.exposure not in present:
                present.add(member.model.exposure)
                members.append(member)
        if len(members) == 1 and any(any(self._companions(reference, side)) for side in (1, -1)):
            self.decoder.warn(
                f"{reference.frame.source} cannot be aligned with its neighbours, and is merged with none. "
                "Check that it belongs to this clip; if the camera did not move, use --no-align."
            )
        if len(self.measured.cycle) == 1 and self.size > 2 and number % _CHECK_EVERY == 0:
            self._check_constant(reference)
        return members

    def gains(self, members: Sequence[WindowFrame]) -> list[np.ndarray | None]:
        """For each frame of a window, the log of its light over the result's, as `Motion.gain` holds it."""
        reference = members[0].decoded
        shape, sides = reference.overview.shape[2:], [self._levels(reference, direction) for direction in (-1, 1)]
        some = next((level for side in sides for level in side.values() if level is not None), None)
        if some is None:
            return [None] * len(members)
        found = sides[0] | {reference.index: None} | sides[1]
        levels = {index: np.zeros_like(some) if level is None else level for index, level in found.items()}
        # At an end of the scene, the other side gives more.
        radius = self._radius if all(sides) else self._side
        near = sorted([*islice(sides[0], radius), reference.index, *islice(sides[1], radius)])
        exposures = np.array([self._model(index).exposure for index in near])
        shown = steady_level(
            np.array([levels[index] for index in near]), exposures, near.index(reference.index), radius
        )
        gains = [levels[member.decoded.index] - shown for member in members]
        return [
            moved(gain, np.linalg.inv(member.homography), shape) if np.abs(gain).max() > _LEAST_GAIN else None
            for gain, member in zip(gains, members, strict=True)
        ]

    def starts_scene(self, number: int) -> bool:
        before = self.decoder.beside(self._own(number).index, -1)
        return before is None or self.pairs.homography(before.index) is None

    def forget_before(self, number: int) -> None:
        """Let go of what only earlier results need."""
        index = number * self.stride
        for kept in (self.decoder, self._step, self._model):
            kept.forget_before(index - self._behind)
        # The few windows that reach further back, at the end of a scene, find their flow again.
        self.pairs.forget_before(index - self._behind, large=index + 1 - self.size // 2)

    def _own(self, number: int) -> DecodedFrame:
        """A result's own frame, or the neighbour that is shown for a corrupt one."""
        index = number * self.stride
        decoded = self.decoder(index) or self.decoder.beside(index, -1) or self.decoder.beside(index, 1)
        if decoded is None:
            raise InputError(f"No frame within {MOST_SKIPPED} of frame {index} can be read. Take that part out.")
        return decoded

    def _reference(self, number: int) -> DecodedFrame:
        """A result's own frame or, with `step`, the middle exposure of the bracket that this frame is in."""
        decoded = self._own(number)
        if not self.settings.step:
            return decoded
        bracket = [decoded, *self._companions(decoded, -1), *self._companions(decoded, 1)]
        rank, middle = self.measured.by_exposure.index, self.measured.middle
        return min(bracket, key=lambda each: abs(rank(self._phase(each.index)) - rank(middle)))

    def _check_constant(self, decoded: DecodedFrame) -> None:
        """A clip that starts dark, or before its cycle does, passes for one of constant exposure."""
        before, after = (self.decoder.beside(decoded.index, direction) for direction in (-1, 1))
        if before and after:
            lights = [self._model(each.index).exposure for each in (before, decoded, after)]
            steps = [measured_step(before, decoded).stops, measured_step(decoded, after).stops]
            unexplained = steps - np.diff(np.log2(lights))
            if np.prod(unexplained) < -_JUMP:
                self.decoder.warn(
                    "The brightness jumps from frame to frame, though the clip's first frames show one exposure. "
                    "If the exposure cycles, give --exposures, or leave the first frames out."
                )

    def _walk(self, reference: DecodedFrame, direction: int) -> Iterator[WindowFrame]:
        """The frames to one side up to a cut, with their motion chained from neighbour to neighbour."""
        here, homography = reference, np.eye(3)
        for there in self._companions(reference, direction):
            if (to_next := self.pairs.homography(min(here.index, there.index))) is None:
                return
            here, homography = there, (to_next if direction > 0 else np.linalg.inv(to_next)) @ homography
            yield WindowFrame(there, self._model(there.index), homography / homography[2, 2])

    def _levels(self, reference: DecodedFrame, direction: int) -> dict[int, np.ndarray | None]:
        """The log of the light of the frames to one side over the reference's, on its grid. None if it is the same."""
        levels: dict[int, np.ndarray | None] = {}
        here, homography, level = reference, np.eye(3), None
        for there in islice(self._neighbours(reference.index, direction), self._side):
            first = min(here.index, there.index)
            if (to_next := self.pairs.homography(first)) is None:
                break
            before, homography = homography, (to_next if direction > 0 else np.linalg.inv(to_next)) @ homography
            if (change := self.pairs.change(first)) is not None:
                change = direction * moved(change, before if direction > 0 else homography, here.overview.shape[2:])
                level = change if level is None else level + change
            here, levels[there.index] = there, level
        return levels

    def _companions(self, here: DecodedFrame, direction: int) -> Iterator[DecodedFrame]:
        """The frames to one side that a window may take. With `step`, they end where the cycle starts again."""
        for there in islice(self._neighbours(here.index, direction), self.size - 1):
            if self.settings.step and direction * (self._phase(there.index) - self._phase(here.index)) <= 0:
                return
            here = there
            yield there

    def _neighbours(self, index: int, direction: int) -> Iterator[DecodedFrame]:
        while decoded := self.decoder.beside(index, direction):
            yield decoded
            index = decoded.index

    def _find_step(self, index: int) -> Step:
        first, second = self.pairs.frames(index)
        stated = stated_step(first.frame, second.frame) if self.measured.source == "stated" else None
        return stated or measured_step(first, second)

    def _phase(self, index: int) -> int:
        """A frame's phase in the cycle. A step has the number of the frame that it starts from."""
        earlier = [decoded.index for decoded in islice(self._neighbours(index, -1), self._context)]
        later = [decoded.index for decoded in islice(self._neighbours(index, 1), self._context)]
        before = [self._step(start) for start in reversed(earlier)]
        after = [self._step(start) for start in [index, *later][:-1]]
        return find_phase(self.measured.cycle, before, after, index)

    def _find_model(self, index: int) -> SensorModel:
        decoded = self.decoder(index)
        assert decoded
        if self.measured.source == "stated":
            return self.measured.model_as_stated(decoded.frame)
        return self.measured.model_at(self._phase(index), decoded.frame)


def open_sliding_window(
    footage: Footage, frames: int | None, settings: VideoSettings, warn: Warn, measured: ClipCalibration | None = None
) -> SlidingWindow:
    """A clip of so many frames, or of a number not yet known. Without a `measured`, it is measured."""
    each, cycle = split_exposures(settings, frames)
    footage.response = measured.frames[0].response if measured else find_clip_response(footage, each, cycle)
    decoder = FrameDecoder(footage, each, settings.skip_corrupt, warn)
    with one_thread():
        return SlidingWindow(decoder, measured or calibrate_clip(decoder, cycle, settings.for_stills), settings)
