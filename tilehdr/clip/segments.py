"""A clip's frames stage. A part is a segment of consecutive results: it merges, writes and encodes them."""

import zlib
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilehdr.clip.footage import open_footage
from tilehdr.clip.frames import merge_frame
from tilehdr.clip.plan import ClipPlan
from tilehdr.clip.sliding_window import SlidingWindow, open_sliding_window
from tilehdr.clip.staged_zarr import StagedZarr
from tilehdr.clip.targets import numbered, present
from tilehdr.clip.tone_smoother import ToneSmoother
from tilehdr.develop.blocks import ignore, in_order
from tilehdr.engine.output_manifest import exists_error, is_written
from tilehdr.engine.stage import part_progress
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import look_of
from tilehdr.storage.paths import refuse_changed
from tilehdr.storage.sources import exists
from tilehdr.storage.work_store import ARRAYS, WorkStore
from tilehdr.writers import movie
from tilehdr.writers.outputs import DNG, format_of, is_tone_mapped, write_output

# Records: the segments whose numbered files are this job's, the segments that are done, and that the whole job is.
CLAIMS, DONE, FINISHED = "claims", "runs", "finished"
_WHITE_TOLERANCE = 1.1  # a clip level this little above 1 is not worth a stop of a DNG's range


@dataclass(frozen=True)
class Segment:
    """That a segment's frames are written, and what joining its movies needs."""

    checksums: tuple[int, ...]  # for each movie
    levels: tuple[movie.LightLevels, ...]


@dataclass(frozen=True)
class Marker:
    """A record that only has to exist."""

    text: str = ""


class SegmentWriter:
    """Merges and writes segments. One that is kept from segment to segment decodes no frame twice."""

    def __init__(self, store: WorkStore, sliding: SlidingWindow | None = None) -> None:
        plan = self._plan = ClipPlan.of(store)
        self._warnings: list[str] = []
        self._staged = StagedZarr.all_of(store)
        if sliding is None:
            footage = open_footage(plan.entries, store.images.get(0), plan.settings, plan.movie_index)
            sliding = open_sliding_window(footage, len(footage), plan.settings, self._warnings.append, plan.measured)
        self._sliding = sliding
        sliding.decoder.warn = self._warnings.append  # a part returns its warnings
        has_pictures = any(is_tone_mapped(pattern, look_of(plan.settings)) for pattern in plan.targets.patterns)
        self._smoother = ToneSmoother(sliding, plan.neutral) if plan.codecs or has_pictures else None

    def __call__(self, store: WorkStore, part: int) -> list[str]:
        plan, numbers = self._plan, self._plan.segments[part]
        first, stop = (number * self._sliding.stride for number in (numbers.start, numbers.stop))
        nearby = plan.entries[max(first - self._sliding.reach, 0) : stop + self._sliding.reach]
        refuse_changed(plan.stamps, (entry.source for entry in nearby or plan.entries))  # One may hold all the frames.
        _claim(store, part)
        if self._smoother:
            self._smoother.catch_up(numbers[0])
        encoders = [movie.SegmentEncoder(codec, plan.timeline.rate, plan.schedule.threads) for codec in plan.codecs]
        results: Any = in_order(self._write, list(numbers), plan.schedule.threads, part_progress.get())
        with closing(results):  # so that no thread is still writing when an error reaches the caller
            for number, stills in results:
                for encoder, still in zip(encoders, stills, strict=True):
                    encoder.add(still)
                self._sliding.forget_before(number)
                if self._smoother:
                    self._smoother.forget_before(number)
        checksums = []
        for index, encoder in enumerate(encoders):
            data = encoder.finish()
            store.objects.write(movie_key(index, part), data)
            checksums.append(zlib.crc32(data))
        store.save(f"{DONE}/{part}", Segment(tuple(checksums), tuple(encoder.levels for encoder in encoders)))
        return self._warnings

    def _write(self, number: int) -> list[movie.Still]:
        """Write a frame's files. Movies take their frames in order, so return those."""
        plan, look = self._plan, look_of(self._plan.settings)
        tone = self._smoother.tone(number) if self._smoother else None
        radiance = merge_frame(self._sliding, number)
        radiance = replace(radiance, camera=replace(plan.camera, tags=radiance.camera.tags))
        warn = self._warnings.append if number == plan.numbers.start else ignore  # every file would say the same
        for pattern in plan.targets.patterns:
            own = _within_white(radiance) if format_of(pattern) is DNG else radiance
            write_output(own, numbered(pattern, number), look, warn=warn, neutral=plan.neutral, tone=tone)
        for staged in self._staged:
            staged.write(number, radiance.pixels)
        return [movie.develop_still(radiance, codec, look, plan.neutral, tone) for codec in plan.codecs]


def segment_part(store: WorkStore, part: int) -> list[str]:
    return SegmentWriter(store)(store, part)


def missing_parts(store: WorkStore) -> list[int]:
    """The segments that have no record, or that have lost a file since."""
    if store.reread(FINISHED, Marker):
        return []
    plan, recorded = ClipPlan.of(store), store.recorded(DONE)
    written = [present(pattern, plan.numbers) for pattern in plan.targets.patterns]
    zarrs = (zarr for zarr in StagedZarr.all_of(store) if not is_written(store, zarr.output, plan.settings))
    written += [zarr.written() for zarr in zarrs]
    return [
        part
        for part, segment in enumerate(plan.segments)
        if str(part) not in recorded or not all(numbers.issuperset(segment) for numbers in written)
    ]


def refuse_existing_frames(plan: ClipPlan, store: WorkStore) -> None:
    """Without overwrite, a numbered file may exist only in a segment that this job has begun."""
    if plan.settings.overwrite:
        return
    begun = store.recorded(CLAIMS) | store.recorded(DONE)
    to_come = {number for part, segment in enumerate(plan.segments) if str(part) not in begun for number in segment}
    for pattern in plan.targets.patterns:
        if taken := present(pattern, plan.numbers) & to_come:
            raise exists_error(numbered(pattern, min(taken)))


def movie_key(index: int, part: int) -> str:
    return f"{ARRAYS}/movies/{index}/{part}.mov"


def _claim(store: WorkStore, part: int) -> None:
    """Record that a segment's numbered files are this job's. A job array may run days after its preflight."""
    plan = ClipPlan.of(store)
    files = [numbered(pattern, number) for pattern in plan.targets.patterns for number in plan.segments[part]]
    # The files first: a second copy of this part saves its record before it writes one.
    taken = None if plan.settings.overwrite else next(filter(exists, files), None)
    if taken and not store.reread(f"{CLAIMS}/{part}", Marker) and not store.reread(f"{DONE}/{part}", Segment):
        raise exists_error(taken)
    store.save(f"{CLAIMS}/{part}", Marker())


def _within_white(radiance: Radiance) -> Radiance:
    """A DNG ends at light 1. Where the exposures have ramped down past that, its baseline exposure makes up."""
    excess = float(np.exp2(np.ceil(np.log2(max(radiance.clip) / _WHITE_TOLERANCE))))
    if excess <= 1:
        return radiance
    return replace(
        radiance,
        pixels=radiance.pixels / excess,
        clip=tuple(level / excess for level in radiance.clip),
        brightness=radiance.brightness * excess,
        noise_floor=radiance.noise_floor / excess,
        seconds=radiance.seconds and radiance.seconds / excess,
    )
