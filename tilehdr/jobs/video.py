"""Turn a clip into HDR video: merge its frames segment by segment, then put together what the segments wrote."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tilehdr.clip import export, segments
from tilehdr.clip.footage import open_footage, recording_kind
from tilehdr.clip.listing import check_headers, list_clip
from tilehdr.clip.plan import ClipPlan, schedule_clip
from tilehdr.clip.recordings import MlvFootage
from tilehdr.clip.settings import VideoSettings
from tilehdr.clip.sliding_window import SlidingWindow, open_sliding_window
from tilehdr.clip.staged_zarr import StagedZarr
from tilehdr.clip.targets import Targets, numbered
from tilehdr.clip.timeline import timing_of_frames
from tilehdr.clip.tone_smoother import rough_merge
from tilehdr.develop.balance import choose_neutral
from tilehdr.engine.budget import MemoryModel
from tilehdr.engine.observer import Observer
from tilehdr.engine.output_manifest import refuse_existing
from tilehdr.engine.spec import MergeSpec, specify
from tilehdr.engine.stage import Capacity, Stage
from tilehdr.formatting import counted, size_text, time_text
from tilehdr.jobs.lifecycle import run_job
from tilehdr.jobs.preflight import Job
from tilehdr.readers.containers import MLV
from tilehdr.readers.frame_list import Entry
from tilehdr.readers.mlv_blocks import later_parts
from tilehdr.readers.movie_index import index_movie
from tilehdr.readers.recognise import Headerless
from tilehdr.settings import RUNNING, section
from tilehdr.storage.faults import retry
from tilehdr.storage.paths import absolute, stamp
from tilehdr.storage.sources import exists
from tilehdr.storage.work_folder import fingerprint, random_fingerprint, store_location
from tilehdr.storage.work_store import WorkStore

_EXPORT_SHARE = 0.005  # of the frames' time
_FORMER_FPS = "24"  # the first release's default, which its fingerprints leave out


@dataclass(frozen=True)
class VideoJob(Job):
    kind = "video"
    sliding: SlidingWindow | None  # with the frames that planning decoded, if this process will merge them

    @staticmethod
    def stages(store: WorkStore) -> list[Stage]:
        plan = ClipPlan.of(store)
        seconds = plan.schedule.seconds * len(plan.numbers) / plan.schedule.threads
        to_merge, to_export = (partial(stage.missing_parts, store) for stage in (segments, export))
        return [
            Stage("frames", len(plan.segments), segments.segment_part, to_merge, plan.schedule.at_once, seconds),
            Stage("export", 1, export.export_part, to_export, seconds=seconds * _EXPORT_SHARE),
        ]

    def stages_to_run(self) -> list[Stage]:
        frames, last = self.stages(self.store)
        return [replace(frames, run=segments.SegmentWriter(self.store, self.sliding)) if self.sliding else frames, last]

    def refuse_existing(self) -> None:
        self.plan.targets.refuse_mixing(self.inputs)
        segments.refuse_existing_frames(self.plan, self.store)
        for output in (*self.plan.targets.zarrs, *self.plan.targets.movies):
            refuse_existing(self.store, output, self.plan.settings)

    def on_start(self, observer: Observer) -> None:
        self.store.discard(segments.FINISHED)
        for other in (other for staged in StagedZarr.all_of(self.store) for other in staged.others()):
            observer.warn(f"{other} holds frames of another job. It is not used; delete it if you do not need it.")

    def on_failure(self, error: BaseException, was_new: bool) -> None:
        for staged in [] if self.inputs else StagedZarr.all_of(self.store):  # Work on an array is never continued.
            staged.discard()


def video(
    source: Any, outputs: Sequence[str], settings: VideoSettings, observer: Observer, client: Any = None
) -> tuple[ClipPlan, dict[str, float]]:
    """Run the job here or on a cluster. Return its plan, and the seconds that each stage took."""
    planner = partial(plan_video, source, outputs, settings, observer)
    with run_job(planner, settings, observer, client) as (job, seconds):
        return job.plan, seconds


def plan_video(
    source: Any, outputs: Sequence[str], settings: VideoSettings, observer: Observer, capacity: Capacity, shared: bool
) -> VideoJob:
    """Reads every file's header, and the clip's first frames to find its cycle."""
    outputs = tuple(map(absolute, outputs))
    targets, array = Targets.of(outputs, settings), source if hasattr(source, "shape") else None
    headerless = Headerless.parse(settings.raw_size, settings.packing)
    entries = () if array is not None else tuple(retry(list_clip, source, observer.warn, headerless))
    kind = retry(recording_kind, entries, settings)
    sources = [entry.source for entry in entries] + list(later_parts(entries[0].source).values() if kind == MLV else ())
    stamps = {source: retry(stamp, source) for source in sources}
    location, earlier = _find_store(entries, [stamps[source] for source in sources], outputs, settings, shared)
    settings = replace(settings, fps=earlier.settings.fps) if earlier else settings
    store = WorkStore(location)
    store.images.update({} if array is None else {0: array})
    check_headers(entries, settings.skip_corrupt, observer.warn)
    if kind and kind != MLV:
        movie_index, timing = retry(index_movie, entries[0].source, observer.warn)
    else:
        movie_index, timing = None, retry(timing_of_frames, entries, settings.rate, bool(targets.movies), observer.warn)
    footage = retry(open_footage, entries, array, settings, movie_index)
    if isinstance(footage, MlvFootage):
        timing = footage.mlv.timing
        for message in footage.mlv.warnings:
            observer.warn(message)
    sliding = open_sliding_window(footage, len(footage), settings, observer.warn)

    measured, count, rough = sliding.measured, sliding.count(len(footage)), rough_merge(sliding, 0)
    files = [numbered(pattern, 0) for pattern in targets.patterns]
    decoded = replace(measured.frames[0], windowed=True, banded=False)
    spec = specify([decoded] * sliding.size, settings.for_stills, [*targets.zarrs, *files])
    targets.check_movies(spec.shape, settings)
    planned = schedule_clip(sliding, MemoryModel(spec, files), len(targets.movies), settings.chosen(count), capacity)
    finished = 0
    if earlier:  # whose segments count
        planned = replace(planned, segment=earlier.schedule.segment)
        finished = planned.segment * len(store.recorded(segments.DONE))
    camera = replace(rough.camera, neutral=rough.camera.neutral or choose_neutral(rough, "camera"))
    neutral = choose_neutral(rough, settings.white_balance)
    plan = ClipPlan(
        entries, settings, outputs, measured, camera, neutral, spec.shape, count, planned, stamps, timing, movie_index
    )
    if targets.movies:
        plan = replace(plan, timing=retry(plan.timeline.with_usable_sound, observer.warn))
    disk, summary = _disk(plan, spec, location, max(len(plan.numbers) - finished, 0)), _summary(plan, capacity)
    return VideoJob(plan, store, list(stamps), outputs, [spec], disk, summary, None if shared else sliding)


def _find_store(
    entries: Sequence[Entry], stamps: list[Any], outputs: Sequence[str], settings: VideoSettings, shared: bool
) -> tuple[str, ClipPlan | None]:
    """Where the job's work lies, and the plan of an earlier run if there was one."""

    def look(settings: VideoSettings) -> tuple[str, ClipPlan | None]:
        name = _name_of(entries, stamps, outputs, settings) if entries else random_fingerprint()
        location = store_location(settings.work_dir, outputs, shared, name)
        return location, WorkStore(location).reread("plan", ClipPlan) if exists(location) else None

    if settings.fps == _FORMER_FPS:
        location, earlier = look(replace(settings, fps=None))
        if earlier and earlier.settings.fps == _FORMER_FPS:
            return location, earlier
    return look(settings)


def _name_of(entries: Sequence[Entry], stamps: list[Any], outputs: Sequence[str], settings: VideoSettings) -> str:
    """A job that stopped at a corrupt frame continues with skip_corrupt, since what it wrote is the same."""
    ignored = (*section(settings, RUNNING), "skip_corrupt")
    shaping = replace(settings, **{name: getattr(VideoSettings, name) for name in ignored})
    return fingerprint(entries, stamps, outputs, shaping)


def _disk(plan: ClipPlan, spec: MergeSpec, location: str, to_do: int) -> dict[str, int]:
    disk = {location: int(sum(plan.encoded_bytes.values()) * to_do)}
    disk |= {movie: int(size * len(plan.numbers)) for movie, size in plan.encoded_bytes.items()}
    return disk | {each: to_do * spec.least_size(each) for each in (*plan.targets.patterns, *plan.targets.zarrs)}


def _summary(plan: ClipPlan, capacity: Capacity) -> str:
    count, planned, encoded = len(plan.numbers), plan.schedule, sum(plan.encoded_bytes.values())
    side_by_side = min(planned.at_once * capacity.processes, len(plan.segments)) * planned.threads
    scratch = f"roughly {size_text(encoded * count)} of scratch for the encoded segments, " if encoded else ""
    return (
        f"{counted(count, 'frame')}, {plan.shape[1]} × {plan.shape[0]}, from {plan.measured.in_words()}: up to "
        f"{size_text(planned.memory)} of memory, {scratch}roughly {time_text(planned.seconds * count / side_by_side)}."
    )
