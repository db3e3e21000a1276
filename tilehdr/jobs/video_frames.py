"""One frame of a clip is a bracket's merge. Here it is made, and a run of them written."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from tilehdr.align.motion import Motion, estimate_motions
from tilehdr.box import Box
from tilehdr.clip.blur import replace_blurred, shorter_frames
from tilehdr.clip.footage import Feed, Footage, open_footage
from tilehdr.clip.meter import Meter
from tilehdr.clip.plan import ClipPlan
from tilehdr.clip.profile import Profile, measure_profile, split_exposures
from tilehdr.clip.reel import Reel
from tilehdr.clip.settings import VideoSettings
from tilehdr.clip.shots import Shots
from tilehdr.clip.targets import numbered
from tilehdr.develop.blocks import ignore, in_order
from tilehdr.engine.align import STACK
from tilehdr.engine.calibrate import Survey, bracket_of
from tilehdr.engine.export import radiance_of
from tilehdr.engine.observer import Observer
from tilehdr.engine.plan import Plan
from tilehdr.engine.stage import part_progress
from tilehdr.engine.threads import one_thread
from tilehdr.errors import InputError
from tilehdr.jobs.bracket import merge_in_memory
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.frame import Warn
from tilehdr.sensor.overview import overview_factor
from tilehdr.sensor.radiance import Radiance
from tilehdr.store.work import ARRAYS, WorkStore
from tilehdr.writers import movie
from tilehdr.writers.outputs import DNG, format_of, is_tone_mapped, write_output

RUNS = "runs"


@dataclass(frozen=True)
class Run:
    """That a run's frames are written, and what joining its movies needs."""

    checksums: tuple[int, ...]  # for each movie
    levels: tuple[movie.Levels, ...]


def open_reel(
    footage: Footage, frames: int | None, settings: VideoSettings, warn: Warn, profile: Profile | None = None
) -> Reel:
    """A clip of so many frames, or of a number not yet known. Without a `profile`, it is measured."""
    each, cycle = split_exposures(settings, frames)
    shots = Shots(footage, each, settings.skip_corrupt, warn)
    with one_thread():
        return Reel(shots, profile or measure_profile(shots, cycle, settings.for_stills), settings)


def merge_frame(reel: Reel, number: int) -> Radiance:
    """A result, in memory, on the scale of the whole clip."""
    views, settings = reel.window(number), reel.settings.for_stills
    frames, responses = [view.shot.frame for view in views], [view.response for view in views]
    bracket = Bracket(frames[0].layout, frames[0].shape, responses, 0, settings.wrap)
    motions = [Motion()] * len(views)
    if settings.align:
        overviews, known = [view.shot.overview for view in views], [view.homography for view in views]
        motions = estimate_motions(bracket, overviews, overview_factor(bracket.plane_shape), known)
    survey = Survey(frames, replace(reel.profile.calibration, responses=responses), 0, motions, [])
    images = [view.shot.image for view in views]
    radiance = radiance_of(merge_in_memory(frames, images, settings, Observer(), survey, _replace_blurred))
    return reel.profile.on_scale(replace(radiance, pixels=radiance.pixels[...]))


def _replace_blurred(store: WorkStore) -> None:
    plan, stack, bracket = Plan.of(store), store.array(STACK), bracket_of(store)
    if plan.settings.method == "wpca" and shorter_frames(bracket):
        area = (slice(None), slice(None), *plan.area.grow(plan.halo).intersect(Box.of(plan.plane_shape)).slices)
        codes = stack[area]
        if replace_blurred(codes, bracket):
            stack[area] = codes


def stream_frames(items: Iterable[Any], settings: VideoSettings, warn: Warn) -> Iterator[Radiance]:
    """Merge frames as they come. A result is given when a fixed number of later frames have arrived."""
    if settings.frames:
        raise InputError("A stream gives every frame, so frames has no use. Take a part with itertools.islice.")
    feed = Feed(items, settings)
    if not feed.holds(0):
        return
    reel = open_reel(feed, None, settings, warn)
    delay = max(feed.taken - 1, reel.stride - 1 + reel.reach)
    for number in count():
        feed.holds(number * reel.stride + delay)
        if not feed.holds(number * reel.stride):
            return
        with one_thread():
            result = merge_frame(reel, number)
        reel.forget_before(number)
        yield result


class RunWriter:
    """Merges and writes runs. One that is kept from run to run decodes no frame twice."""

    def __init__(self, store: WorkStore, reel: Reel | None = None) -> None:
        self._store, self._plan = store, ClipPlan.of(store)
        plan, self._observer = self._plan, Observer()
        if reel is None:
            footage = open_footage(plan.entries, store.held.get(0), plan.settings)
            reel = open_reel(footage, len(footage), plan.settings, self._observer.warn, plan.profile)
        self._reel, reel.shots.warn = reel, self._observer.warn
        self._codecs = [movie.choose_codec(path, plan.settings.codec) for path in plan.targets.movies]
        is_toned = self._codecs or any(is_tone_mapped(path, plan.settings.look) for path in plan.targets.patterns)
        self._meter = Meter(reel, plan.neutral) if is_toned else None

    def __call__(self, store: WorkStore, part: int) -> list[str]:
        plan, numbers = self._plan, self._plan.runs[part]
        if self._meter:
            self._meter.catch_up(numbers[0])
        encoders = [movie.RunEncoder(codec, plan.settings.rate, plan.pace.threads) for codec in self._codecs]
        results: Any = in_order(self._write, list(numbers), plan.pace.threads, part_progress.get())
        with closing(results):  # so that no thread is still writing when an error reaches the caller
            for number, stills in results:
                for encoder, still in zip(encoders, stills, strict=True):
                    encoder.add(still)
                self._reel.forget_before(number)
                if self._meter:
                    self._meter.forget_before(number)
        checksums = []
        for index, encoder in enumerate(encoders):
            data = encoder.finish()
            store.shelf.write(movie_key(index, part), data)
            checksums.append(zlib.crc32(data))
        store.save(f"{RUNS}/{part}", Run(tuple(checksums), tuple(encoder.levels for encoder in encoders)))
        return self._observer.warnings

    def _write(self, number: int) -> list[movie.Still]:
        """Write a frame's files. Movies take their frames in order, so return those."""
        plan, look = self._plan, self._plan.settings.look
        tone = self._meter.tone(number) if self._meter else None
        radiance = merge_frame(self._reel, number)
        radiance = replace(radiance, camera=replace(plan.camera, tags=radiance.camera.tags))
        for pattern in plan.targets.patterns:
            own = _within_white(radiance) if format_of(pattern) is DNG else radiance
            path = numbered(pattern, number)
            write_output(own, path, look, warn=self._warn_once(number), neutral=plan.neutral, tone=tone)
        for path in plan.targets.zarrs:
            from tilehdr.writers.zarr_clip import open_frames

            open_frames(path)[number - plan.numbers.start] = radiance.pixels
        return [movie.develop_still(radiance, codec, look, plan.neutral, tone) for codec in self._codecs]

    def _warn_once(self, number: int) -> Warn:
        return self._observer.warn if number == self._plan.numbers.start else ignore


def run_part(store: WorkStore, part: int) -> list[str]:
    return RunWriter(store)(store, part)


def movie_key(index: int, part: int) -> str:
    return f"{ARRAYS}/movies/{index}/{part}.mov"


def _within_white(radiance: Radiance) -> Radiance:
    """A DNG ends at light 1. Where the exposures have ramped down past that, its baseline exposure makes up."""
    excess = float(np.exp2(np.ceil(np.log2(max(radiance.clip) / 1.1))))
    if excess <= 1:
        return radiance
    return replace(
        radiance,
        pixels=radiance.pixels / excess,
        clip=tuple(level / excess for level in radiance.clip),
        brightness=radiance.brightness * excess,
        seconds=radiance.seconds and radiance.seconds / excess,
    )
