"""A clip's frames stage. A part is a run of consecutive results: it merges them, writes them, and encodes them."""

import zlib
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilehdr.clip.footage import open_footage
from tilehdr.clip.frames import merge_frame
from tilehdr.clip.plan import ClipPlan
from tilehdr.clip.sliding_window import SlidingWindow, open_reel
from tilehdr.clip.staged_zarr import StagedZarr
from tilehdr.clip.targets import numbered, present
from tilehdr.clip.tone_smoother import ToneSmoother
from tilehdr.develop.blocks import ignore, in_order
from tilehdr.engine.observer import Observer
from tilehdr.engine.output_manifest import exists_error, is_written
from tilehdr.engine.stage import part_progress
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import look_of
from tilehdr.storage.sources import exists
from tilehdr.storage.work_store import ARRAYS, WorkStore
from tilehdr.writers import movie
from tilehdr.writers.outputs import DNG, format_of, is_tone_mapped, write_output

# Records: the runs whose numbered files are this job's, the runs that are done, and that the whole job is.
CLAIMS, RUNS, FINISHED = "claims", "runs", "finished"
_WHITE_TOLERANCE = 1.1  # a clip level this little above 1 is not worth a stop of a DNG's range


@dataclass(frozen=True)
class Run:
    """That a run's frames are written, and what joining its movies needs."""

    checksums: tuple[int, ...]  # for each movie
    levels: tuple[movie.LightLevels, ...]


@dataclass(frozen=True)
class Mark:
    """A record that only has to exist."""

    text: str = ""


class RunWriter:
    """Merges and writes runs. One that is kept from run to run decodes no frame twice."""

    def __init__(self, store: WorkStore, reel: SlidingWindow | None = None) -> None:
        plan = self._plan = ClipPlan.of(store)
        self._observer, self._drafts = Observer(), StagedZarr.all_of(store)
        if reel is None:
            footage = open_footage(plan.entries, store.held.get(0), plan.settings)
            reel = open_reel(footage, len(footage), plan.settings, self._observer.warn, plan.profile)
        self._reel = reel
        reel.shots.warn = self._observer.warn  # a part returns its warnings
        has_pictures = any(is_tone_mapped(pattern, look_of(plan.settings)) for pattern in plan.targets.patterns)
        self._meter = ToneSmoother(reel, plan.neutral) if plan.codecs or has_pictures else None

    def __call__(self, store: WorkStore, part: int) -> list[str]:
        plan, numbers = self._plan, self._plan.runs[part]
        _claim(store, part)
        if self._meter:
            self._meter.catch_up(numbers[0])
        encoders = [movie.RunEncoder(codec, plan.settings.rate, plan.pace.threads) for codec in plan.codecs]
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
            store.objects.write(movie_key(index, part), data)
            checksums.append(zlib.crc32(data))
        store.save(f"{RUNS}/{part}", Run(tuple(checksums), tuple(encoder.levels for encoder in encoders)))
        return self._observer.warnings

    def _write(self, number: int) -> list[movie.Still]:
        """Write a frame's files. Movies take their frames in order, so return those."""
        plan, look = self._plan, look_of(self._plan.settings)
        tone = self._meter.tone(number) if self._meter else None
        radiance = merge_frame(self._reel, number)
        radiance = replace(radiance, camera=replace(plan.camera, tags=radiance.camera.tags))
        warn = self._observer.warn if number == plan.numbers.start else ignore  # every file would say the same
        for pattern in plan.targets.patterns:
            own = _within_white(radiance) if format_of(pattern) is DNG else radiance
            write_output(own, numbered(pattern, number), look, warn=warn, neutral=plan.neutral, tone=tone)
        for draft in self._drafts:
            draft.write(number, radiance.pixels)
        return [movie.develop_still(radiance, codec, look, plan.neutral, tone) for codec in plan.codecs]


def run_part(store: WorkStore, part: int) -> list[str]:
    return RunWriter(store)(store, part)


def missing_parts(store: WorkStore) -> list[int]:
    """The runs that have no record, or that have lost a file since."""
    if store.reread(FINISHED, Mark):
        return []
    plan, recorded = ClipPlan.of(store), store.recorded(RUNS)
    written = [present(pattern, plan.numbers) for pattern in plan.targets.patterns]
    written += [
        draft.written() for draft in StagedZarr.all_of(store) if not is_written(store, draft.output, plan.settings)
    ]
    return [
        part
        for part, run in enumerate(plan.runs)
        if str(part) not in recorded or not all(numbers.issuperset(run) for numbers in written)
    ]


def refuse_existing_frames(plan: ClipPlan, store: WorkStore) -> None:
    """Without overwrite, a numbered file may exist only in a run that this job has begun."""
    if plan.settings.overwrite:
        return
    begun = store.recorded(CLAIMS) | store.recorded(RUNS)
    to_come = {number for part, run in enumerate(plan.runs) if str(part) not in begun for number in run}
    for pattern in plan.targets.patterns:
        if taken := present(pattern, plan.numbers) & to_come:
            raise exists_error(numbered(pattern, min(taken)))


def movie_key(index: int, part: int) -> str:
    return f"{ARRAYS}/movies/{index}/{part}.mov"


def _claim(store: WorkStore, part: int) -> None:
    """Record that a run's numbered files are this job's. A job array may come here days after its plan was checked."""
    plan = ClipPlan.of(store)
    if not (files := [numbered(pattern, number) for pattern in plan.targets.patterns for number in plan.runs[part]]):
        return
    # The files first: a second copy of this part saves its record before it writes one.
    taken = None if plan.settings.overwrite else next(filter(exists, files), None)
    if taken and not store.reread(f"{CLAIMS}/{part}", Mark) and not store.reread(f"{RUNS}/{part}", Run):
        raise exists_error(taken)
    store.save(f"{CLAIMS}/{part}", Mark())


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
        seconds=radiance.seconds and radiance.seconds / excess,
    )
