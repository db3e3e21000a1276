"""What is measured once, on a clip's first frames, and then holds for all: the cycle, levels, noise and ratios."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import log2

import numpy as np

from tilehdr.clip.cycle import LEAST_SWING, LONGEST, Cycle, Step, find_cycle, find_phase
from tilehdr.clip.decoding import DecodedFrame, FrameDecoder, measured_step, stated_step
from tilehdr.engine.calibrate import BracketCalibration, calibrate_bracket
from tilehdr.errors import InputError
from tilehdr.formats.quantities import Exposure, parse_exposures
from tilehdr.sensor.calibration import Calibration
from tilehdr.sensor.frame import Frame, Warn
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import Settings

HEAD = 2 * LONGEST + 1  # the most frames that are looked at
_CALIBRATED = 3  # cycles


@dataclass(frozen=True)
class ClipCalibration:
    """Lists hold an item for each phase of the cycle."""

    cycle: Cycle
    frames: list[Frame]  # those that were measured
    calibration: Calibration
    source: str  # of a frame's exposure: "stated" by itself, or from its phase in a cycle that is "given" or "found"

    @property
    def exposures(self) -> list[float]:
        return [model.exposure for model in self.calibration.models]

    @property
    def by_exposure(self) -> list[int]:
        return np.argsort(self.exposures, kind="stable").tolist()

    @property
    def middle(self) -> int:
        """The phase of the exposure that results are as bright as."""
        return self.by_exposure[len(self.cycle) // 2]

    def in_words(self) -> str:
        stops = ", ".join(f"{log2(exposure):.2f}" for exposure in self.exposures)
        return f"a cycle of {stops} EV" if len(self.cycle) > 1 else "one exposure"

    def on_scale(self, radiance: Radiance) -> Radiance:
        """A result with the brightness and the unit of the whole clip, whichever frame was its reference."""
        unit = self.frames[self.by_exposure[0]]
        brightness = self.exposures[self.middle]
        return replace(radiance, brightness=brightness, seconds=unit.seconds, iso=unit.iso, f_number=unit.f_number)

    def model_at(self, phase: int, frame: Frame) -> SensorModel:
        """The sensor model of a frame of that phase. Some cameras measure black anew for each frame."""
        model = self.calibration.models[phase]
        drift = np.subtract(frame.black, self.frames[phase].black)
        return replace(model, black=tuple((model.black + drift).tolist()))

    def model_as_stated(self, frame: Frame) -> SensorModel:
        """The nearest measured model, carried to the frame's own settings, which may ramp as in a time-lapse."""
        steps = [stated_step(known, frame) for known in self.frames]
        if None in steps:
            raise InputError(f"{frame.source}: states no exposure, as the first frames do. Give --exposures.")
        stops = [step.stops for step in steps if step]
        phase = int(np.argmin(np.abs(stops)))
        model, known = self.model_at(phase, frame), self.frames[phase]
        gain = frame.iso / known.iso if frame.iso and known.iso else 1
        return replace(
            model,
            exposure=model.exposure * 2 ** stops[phase],
            gain=tuple(gain * each for each in model.gain),
            read_variance=tuple(gain**2 * each for each in model.read_variance),
        )


def split_exposures(settings: Settings, count: int | None) -> tuple[tuple[Exposure, ...], tuple[Exposure, ...]]:
    """The setting, as the exposures of each of `count` frames and as those of a cycle. One of the two is empty."""
    exposures = () if settings.exposures is None else parse_exposures(settings.exposures)
    if len(exposures) == count:
        return exposures, ()
    if len(exposures) > LONGEST:
        each = f", or one for each of the {count} frames" if count else ""
        raise InputError(f"--exposures lists {len(exposures)}. Give one cycle of at most {LONGEST}{each}.")
    return (), exposures


def calibrate_clip(decoder: FrameDecoder, given: Sequence[Exposure], settings: Settings) -> ClipCalibration:
    """Calibrate a few cycles as brackets, and keep the most typical. `given` is the user's cycle, if any."""
    head = _read_head(decoder, len(given))
    cycle, steps, source = _choose_cycle(head, given, decoder.warn)
    phases = [find_phase(cycle, steps[:number], steps[number:], decoded.index) for number, decoded in enumerate(head)]
    brackets = list(_brackets(head, phases, len(cycle)))[:_CALIBRATED]
    if not brackets:
        raise InputError(
            f"The clip's start, from {head[0].frame.source}, shows only {len(set(phases))} of the "
            f"{len(cycle)} exposures. Check --exposures, or leave it out to have the cycle found."
        )
    candidates = [_calibrate(bracket, cycle, source, settings) for bracket in brackets]
    typical = _most_typical(candidates)
    for message in candidates[typical].warnings:
        decoder.warn(message)
    frames = [decoded.frame for decoded in brackets[typical]]
    return ClipCalibration(cycle, frames, replace(candidates[typical].calibration, evidence=[]), source)


def _most_typical(candidates: Sequence[BracketCalibration]) -> int:
    """Whose ratios are nearest the median. A cut, or a subject that fills the view, spoils one cycle's."""
    usable = [number for number, each in enumerate(candidates) if all(motion.found for motion in each.motions)]
    usable = usable or list(range(len(candidates)))
    stops = np.log2([[model.exposure for model in candidates[number].calibration.models] for number in usable])
    distances = np.abs(stops - np.median(stops, axis=0)).sum(axis=1)
    return usable[distances.round(9).argmin()]  # Two are equally far, and rounding errors must not choose.


def _read_head(decoder: FrameDecoder, given: int) -> list[DecodedFrame]:
    """Two cycles and a frame. Unless the cycle is given or stated, it may be the longest."""
    head: list[DecodedFrame] = []
    decoded = decoder.beside(-1, 1)
    while decoded:
        head.append(decoded)
        steps = _stated_steps(head)
        length = given or (len(find_cycle(steps)) if steps else 1)
        wanted = 2 * length + 1 if length > 1 else HEAD
        decoded = decoder.beside(decoded.index, 1) if len(head) < wanted else None
    if not head:
        raise InputError("The clip has no frame that can be read. Check its files.")
    return head


def _stated_steps(head: Sequence[DecodedFrame]) -> list[Step] | None:
    steps = [stated_step(first.frame, second.frame) for first, second in pairwise(head)]
    return None if None in steps or not steps else [step for step in steps if step]


def _choose_cycle(head: Sequence[DecodedFrame], given: Sequence[Exposure], warn: Warn) -> tuple[Cycle, list[Step], str]:
    """The cycle, the steps that it is followed by, and where it comes from."""
    stated = None if given else _stated_steps(head)
    if stated and max(abs(step.stops) for step in stated) > LEAST_SWING:
        return find_cycle(stated), stated, "stated"
    seen = [measured_step(*pair) for pair in pairwise(head)]
    if given:
        return tuple(each.value if each.in_stops else log2(each.value) for each in given), seen, "given"
    cycle = find_cycle(seen)
    if stated and len(cycle) == 1:
        return cycle, stated, "stated"
    if stated:
        warn(f"The frames state one exposure, but their brightness cycles through {len(cycle)}, so it is measured.")
    return cycle, seen, "found"


def _brackets(head: Sequence[DecodedFrame], phases: Sequence[int], length: int) -> Iterator[list[DecodedFrame]]:
    """Groups of frames that lie close together, with one for each phase."""
    latest: dict[int, DecodedFrame] = {}
    for decoded, phase in zip(head, phases, strict=True):
        latest[phase] = decoded
        if len(latest) == length:
            yield [latest.pop(each) for each in range(length)]


def _calibrate(bracket: Sequence[DecodedFrame], cycle: Cycle, source: str, settings: Settings) -> BracketCalibration:
    frames = [decoded.frame for decoded in bracket]
    if source != "stated":
        # With no ISO, calibration tells from the noise whether it is the time or the gain that alternates.
        timed = zip(frames, cycle, strict=True)
        frames = [replace(frame, seconds=2**stops, iso=None, f_number=None) for frame, stops in timed]
    return calibrate_bracket(frames, [each.image for each in bracket], [each.overview for each in bracket], settings)
