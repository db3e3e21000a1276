"""Turn a clip into HDR video: merge its frames run by run, then join what the runs wrote."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

from tilehdr.clip.plan import ClipPlan
from tilehdr.clip.settings import VideoSettings
from tilehdr.clip.targets import present
from tilehdr.engine.executors import Capacity
from tilehdr.engine.machine import local_capacity
from tilehdr.engine.observer import Observer
from tilehdr.engine.receipts import exists_error
from tilehdr.engine.runner import run_stages
from tilehdr.engine.stage import Part, Stage
from tilehdr.formats.sources import exists, is_url, join, parent
from tilehdr.jobs.conduct import open_executor, point_out_older_work, working
from tilehdr.jobs.video_frames import RUNS, Run, RunWriter, movie_key, run_part
from tilehdr.jobs.video_planning import describe_plan, plan_clip
from tilehdr.readers.isolation import stop_helpers
from tilehdr.store.faults import DamagedError
from tilehdr.store.places import children
from tilehdr.store.work import Label, WorkStore
from tilehdr.writers import movie, zarr_clip
from tilehdr.writers.destination import staged

JOB = "video"


@dataclass(frozen=True)
class Note:
    """A record that only has to exist, or holds a text."""

    text: str = ""


def video(
    source: Any, outputs: Sequence[str], settings: VideoSettings, observer: Observer, client: Any = None
) -> tuple[ClipPlan, dict[str, float]]:
    """Run the job here or on a cluster. Return its plan, and the seconds that each stage took."""
    with open_executor(settings, observer, client) as executor, ExitStack() as after:
        after.callback(stop_helpers)
        plan, store, reel = plan_clip(source, outputs, settings, executor.capacity, observer, shared=executor.is_remote)
        with working(store, keep=settings.keep_work, resumable=bool(plan.entries)):
            _start(plan, store, executor.capacity, observer)
            folders = {parent(output) for output in plan.outputs if not is_url(output)}
            executor.check(store, [*(entry.source for entry in plan.entries[:1]), *sorted(folders)])
            run = run_part if executor.is_remote else RunWriter(store, reel)
            return plan, run_stages(stages(store, run), store, executor, observer)


def plan_only(source: Any, outputs: Sequence[str], settings: VideoSettings, observer: Observer) -> WorkStore:
    """Write the plan, for `tilehdr part` to run. Each part has one thread unless the settings say otherwise."""
    capacity = local_capacity(replace(settings, workers=settings.workers or 1))
    plan, store, _ = plan_clip(source, outputs, settings, capacity, observer, shared=True)
    with working(store, keep=True):
        _start(plan, store, capacity, observer)
    return store


def stages(store: WorkStore, run: Part = run_part) -> list[Stage]:
    plan = ClipPlan.of(store)
    seconds = plan.pace.seconds * len(plan.numbers) / plan.pace.threads
    return [
        Stage("frames", len(plan.runs), run, partial(_missing_runs, store), plan.pace.at_once, seconds),
        Stage("export", 1, export_part, partial(_missing_export, store), seconds=seconds / 200),
    ]


def export_part(store: WorkStore, part: int) -> None:
    plan = ClipPlan.of(store)
    if missing := _missing_runs(store):
        raise DamagedError(f"run {missing[0]} of the frames is missing")
    for index, path in enumerate(plan.targets.movies):
        # A job array may come here days after its plan was checked.
        if not plan.settings.overwrite and not store.reread(f"begun/{index}", Note) and exists(path):
            raise exists_error(path)
        store.save(f"begun/{index}", Note())
        runs = [_run_record(store, number) for number in range(len(plan.runs))]
        levels = reduce(movie.Levels.joined, (run.levels[index] for run in runs))
        codec = movie.choose_codec(path, plan.settings.codec)
        with staged(path) as draft:
            movie.join_runs(_encoded_runs(store, index, runs), draft, codec, plan.settings.rate, levels)
    for index, path in enumerate(plan.targets.zarrs):
        zarr_clip.finish_clip(path, store.load(f"zarrs/{index}", Note).text)
    store.save("finished", Note())


def _start(plan: ClipPlan, store: WorkStore, capacity: Capacity, observer: Observer) -> None:
    """A store that is there already belongs to this very job, and so do the outputs that it has begun."""
    is_new = store.reread("label", Label) is None
    point_out_older_work(plan.outputs, str(store.location), observer)
    if is_new and not plan.settings.overwrite and (existing := plan.targets.existing(plan.numbers)):
        raise exists_error(existing[0])
    observer.note(describe_plan(plan, capacity))
    if not is_new:
        observer.note("Continuing where an earlier run stopped.")
    store.start(JOB, plan, plan.outputs, plan.settings.keep_work)
    for output in plan.outputs:
        if not is_url(output):
            Path(output).parent.mkdir(parents=True, exist_ok=True)
    for index, path in enumerate(plan.targets.zarrs):
        if not store.reread(f"zarrs/{index}", Note) or not exists(join(path, zarr_clip.ARRAY)):
            store.save(
                f"zarrs/{index}", Note(zarr_clip.begin_clip(path, plan.blank(), plan.numbers, plan.settings.rate))
            )
    store.discard("finished")


def _missing_runs(store: WorkStore) -> list[int]:
    """The runs that have no record, or that have lost a file since."""
    plan, recorded = ClipPlan.of(store), store.recorded(RUNS)
    written = [present(pattern, plan.numbers) for pattern in plan.targets.patterns]
    for path in plan.targets.zarrs:
        names = children(join(path, f"{zarr_clip.ARRAY}/c"))
        written.append({plan.numbers.start + int(name) for name in names if name.isdecimal()})
    return [
        part
        for part, run in enumerate(plan.runs)
        if str(part) not in recorded or not all(numbers.issuperset(run) for numbers in written)
    ]


def _missing_export(store: WorkStore) -> list[int]:
    return [] if store.reread("finished", Note) else [0]


def _run_record(store: WorkStore, part: int) -> Run:
    if (run := store.reread(f"{RUNS}/{part}", Run)) is None:
        raise _damaged(store, part)
    return run


def _encoded_runs(store: WorkStore, index: int, runs: Sequence[Run]) -> Iterator[bytes]:
    for part, run in enumerate(runs):
        data = store.shelf.read(movie_key(index, part))
        if data is None or zlib.crc32(data) != run.checksums[index]:
            raise _damaged(store, part)
        yield data


def _damaged(store: WorkStore, part: int) -> DamagedError:
    """Forget a run, so that it is done again."""
    store.discard(f"{RUNS}/{part}")
    return DamagedError(f"run {part} of the frames is damaged")
