"""A clip's job as plain data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tilehdr.clip.profile import Profile
from tilehdr.clip.settings import VideoSettings
from tilehdr.clip.targets import Targets
from tilehdr.develop.balance import Neutral
from tilehdr.engine.calibrate import clip_light
from tilehdr.readers.frame_list import Entry
from tilehdr.sensor.frame import Camera
from tilehdr.sensor.radiance import Radiance
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.movie import Codec, choose_codec


@dataclass(frozen=True)
class Pace:
    """How the work is cut and what it takes. Nothing here changes a pixel."""

    run: int  # results in a part
    threads: int  # that share a part
    at_once: int  # parts in a process
    memory: int  # the peak of one process, in bytes
    seconds: float  # a rough time for one result on one core


@dataclass(frozen=True)
class ClipPlan:
    entries: tuple[Entry, ...]  # none for an array, which the store holds
    settings: VideoSettings
    outputs: tuple[str, ...]
    profile: Profile
    camera: Camera  # with the white that results state, which is the first frames'
    neutral: Neutral  # the white that pictures are balanced to
    shape: tuple[int, int]  # of a result
    count: int  # the results that the whole clip gives
    pace: Pace

    @classmethod
    def of(cls, store: WorkStore) -> "ClipPlan":
        return store.load("plan", cls)

    def blank(self) -> Radiance:
        """What all results have in common."""
        profile = self.profile
        layout, shortest = profile.frames[0].layout, profile.calibration.models[profile.by_exposure[0]]
        pixels = np.broadcast_to(np.float32(0), layout.image_shape(self.shape))
        return profile.on_scale(Radiance(pixels, layout, self.camera, clip_light(shortest), 1.0))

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

    @cached_property
    def runs(self) -> list[range]:
        numbers, run = self.numbers, self.pace.run
        return [numbers[start : start + run] for start in range(0, len(numbers), run)]
