"""Turn a clip into HDR video: merge its frames run by run, then put together what the runs wrote."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from tilehdr.clip import export as video_export
from tilehdr.clip import runs as video_runs
from tilehdr.clip.plan import ClipPlan
from tilehdr.clip.planning import describe_plan, plan_clip
from tilehdr.clip.settings import VideoSettings
from tilehdr.clip.staged_zarr import StagedZarr
from tilehdr.engine.executors import Capacity
from tilehdr.engine.observer import Observer
from tilehdr.engine.output_manifest import refuse_existing
from tilehdr.engine.runner import run_stages
from tilehdr.engine.stage import Part, Stage
from tilehdr.jobs.lifecycle import begin, make_folders, open_executor, task_capacity, working
from tilehdr.readers.isolation import stop_helpers
from tilehdr.storage.work_store import WorkStore

JOB = "video"
_EXPORT_SHARE = 0.005  # of the frames' time


def video(
    source: Any, outputs: Sequence[str], settings: VideoSettings, observer: Observer, client: Any = None
) -> tuple[ClipPlan, dict[str, float]]:
    """Run the job here or on a cluster. Return its plan, and the seconds that each stage took."""
    with open_executor(settings, observer, client) as executor, ExitStack() as after:
        after.callback(stop_helpers)
        plan, store, reel = plan_clip(source, outputs, settings, executor.capacity, observer, shared=executor.is_remote)
        with working(store, keep=settings.keep_work, resumable=bool(plan.entries)):
            _begin(plan, store, executor.capacity, observer)
            if not plan.entries:  # Work on an array is never continued, so nothing would come back for its drafts.
                for draft in StagedZarr.all_of(store):
                    after.callback(draft.discard)
            executor.check(store, [*(entry.source for entry in plan.entries[:1]), *make_folders(plan.outputs)])
            write_run = video_runs.run_part if executor.is_remote else video_runs.RunWriter(store, reel)
            return plan, run_stages(stages(store, write_run), store, executor, observer)


def plan_only(source: Any, outputs: Sequence[str], settings: VideoSettings, observer: Observer) -> WorkStore:
    """Write the plan, for `tilehdr part` to run."""
    capacity = task_capacity(settings)
    plan, store, _ = plan_clip(source, outputs, settings, capacity, observer, shared=True)
    with working(store, keep=True):
        _begin(plan, store, capacity, observer)
    return store


def stages(store: WorkStore, write_run: Part = video_runs.run_part) -> list[Stage]:
    plan = ClipPlan.of(store)
    seconds = plan.pace.seconds * len(plan.numbers) / plan.pace.threads
    missing_runs, missing_export = (partial(stage.missing_parts, store) for stage in (video_runs, video_export))
    return [
        Stage("frames", len(plan.runs), write_run, missing_runs, plan.pace.at_once, seconds),
        Stage("export", 1, video_export.export_part, missing_export, seconds=seconds * _EXPORT_SHARE),
    ]


def _begin(plan: ClipPlan, store: WorkStore, capacity: Capacity, observer: Observer) -> None:
    """Refuse to replace what this job did not write, then state and record the plan."""
    video_runs.refuse_existing_frames(plan, store)
    for output in (*plan.targets.zarrs, *plan.targets.movies):
        refuse_existing(store, output, plan.settings)
    observer.note(describe_plan(plan, capacity))
    begin(store, JOB, plan, plan.outputs, plan.settings.keep_work, observer)
    store.discard(video_runs.FINISHED)
    for draft in StagedZarr.all_of(store):
        for other in draft.others():
            observer.warn(f"{other} holds frames of another job. It is not used; delete it if you do not need it.")
