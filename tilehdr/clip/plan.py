"""A clip's job as plain data, and how its work is cut to fit the memory."""

from dataclasses import dataclass, field
from functools import cached_property
from math import ceil, prod

import numpy as np

from tilehdr.clip.calibration import ClipCalibration
from tilehdr.clip.settings import VideoSettings
from tilehdr.clip.sliding_window import SlidingWindow
from tilehdr.clip.targets import Targets
from tilehdr.clip.timeline import Timeline
from tilehdr.develop.balance import Neutral
from tilehdr.develop.resize import fit
from tilehdr.engine.budget import BASELINE, MemoryModel, memory_error, schedule
from tilehdr.engine.calibrate import clip_light
from tilehdr.engine.stage import ONE_THREAD, Capacity
from tilehdr.formats.timing import Timing
from tilehdr.readers.frame_list import Entry
from tilehdr.readers.movie_index import MovieIndex
from tilehdr.sensor.frame import Camera
from tilehdr.sensor.radiance import Radiance
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.movie import Codec, choose_codec

# Results in a segment. A short clip has short segments, to give a cluster something to share; but each starts with a
# movie's key frame, and decodes a few frames again where another process did the segment before it.
_SHORTEST, _SHORTEST_IN_MOVIE, _LONGEST, _WANTED_SEGMENTS = 6, 24, 48, 16
_ENCODER_BYTES = 220  # for each pixel of a movie: x265's frames, which take the most
_DECODER_BYTES = 120  # for each pixel of a movie that is read: its reference frames, and those that are kept
_STILL_BYTES = 40  # for developing a pixel
_MOVIE_SECONDS = 0.15e-6  # to develop and encode one


@dataclass(frozen=True)
class ClipSchedule:
    """How the work is cut and what it takes. Nothing here changes a pixel."""

    segment: int = field(metadata={"key": "run"})  # results in a part
    threads: int  # that share a part
    at_once: int  # parts in a process
    memory: int  # the peak of one process, in bytes
    seconds: float  # a rough time for one result on one core


@dataclass(frozen=True)
class ClipPlan:
    entries: tuple[Entry, ...]  # none for an array, which the store holds
    settings: VideoSettings
    outputs: tuple[str, ...]
    measured: ClipCalibration = field(metadata={"key": "profile"})
    camera: Camera  # with the white that results state, which is the first frames'
    neutral: Neutral  # the white that pictures are balanced to
    shape: tuple[int, int]  # of a result
    count: int  # the results that the whole clip gives
    schedule: ClipSchedule = field(metadata={"key": "pace"})
    stamps: dict[str, str | None] = field(default_factory=dict)  # of each file
    timing: Timing = field(default_factory=Timing)
    movie_index: MovieIndex | None = None  # if the clip is a movie, so that no part reads all of it

    @classmethod
    def of(cls, store: WorkStore) -> "ClipPlan":
        return store.load("plan", cls)

    def blank(self) -> Radiance:
        """What all results have in common."""
        measured = self.measured
        layout, shortest = measured.frames[0].layout, measured.calibration.models[measured.by_exposure[0]]
        pixels = np.broadcast_to(np.float32(0), layout.image_shape(self.shape))
        return measured.on_scale(Radiance(pixels, layout, self.camera, clip_light(shortest), 1.0))

    @cached_property
    def targets(self) -> Targets:
        return Targets.of(self.outputs, self.settings)

    @cached_property
    def codecs(self) -> list[Codec]:
        """For each movie."""
        return [choose_codec(path, self.settings.codec) for path in self.targets.movies]

    @property
    def numbers(self) -> range:
        """The results that this job makes."""
        return self.settings.chosen(self.count)

    @property
    def timeline(self) -> Timeline:
        stride = len(self.measured.cycle) if self.settings.step else 1
        return Timeline(self.timing, stride, self.numbers, self.settings.rate)

    @cached_property
    def segments(self) -> list[range]:
        numbers, length = self.numbers, self.schedule.segment
        return [numbers[start : start + length] for start in range(0, len(numbers), length)]

    @property
    def encoded_bytes(self) -> dict[str, float]:
        """For each movie, roughly what one frame takes."""
        pixels = prod(fit(self.shape, self.settings.max_side))
        return {path: each.bytes_a_pixel * pixels for path, each in zip(self.targets.movies, self.codecs, strict=True)}


def schedule_clip(
    sliding: SlidingWindow, memory: MemoryModel, movies: int, numbers: range, capacity: Capacity
) -> ClipSchedule:
    """On one machine the threads share a segment, and its frames. On a cluster each has a segment of its own."""
    one, spec = schedule(memory, ONE_THREAD, may_stay_in_memory=True), memory.spec
    frame = memory.frame(spec.frames[0], spec.plane_shape) + memory.overviews() // sliding.size
    pixels = prod(spec.shape) * movies
    # A thread holds a merge in memory, a copy of its light, and the frames by which it runs ahead.
    for_thread = one.memory - BASELINE + one.scratch + 4 * memory.samples + (sliding.stride + 2) * frame
    for_thread += _STILL_BYTES * pixels
    for_segment = sliding.frames_held * frame + _ENCODER_BYTES * pixels
    for_segment += _DECODER_BYTES * prod(spec.shape) if spec.frames[0].reader == "movie" else 0
    room = capacity.memory - BASELINE
    if room < for_segment + for_thread:
        raise memory_error(BASELINE + for_segment + for_thread, capacity.memory)
    threads, at_once = min(capacity.threads, (room - for_segment) // for_thread), 1
    if capacity.processes > 1:
        threads, at_once = 1, min(capacity.threads, room // (for_segment + for_thread))
    shortest = _SHORTEST_IN_MOVIE if movies else max(_SHORTEST, 2 * threads)
    segment = max(min(ceil(len(numbers) / _WANTED_SEGMENTS), _LONGEST), shortest)
    seconds = sum(time for stage, time in one.seconds.items() if stage != "calibrate") + _MOVIE_SECONDS * pixels
    return ClipSchedule(segment, threads, at_once, BASELINE + at_once * (for_segment + threads * for_thread), seconds)
