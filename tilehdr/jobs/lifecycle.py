"""The life cycle of every job: choose who runs it, plan, hold the store, check, run the stages, clear the store.

One process may see it all through. Or it only plans, and the tasks of a job array, which know only the store, go on.
"""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from tilehdr.engine.clear import CLEAR, clear_stage, plan_clearing
from tilehdr.engine.machine import local_capacity
from tilehdr.engine.observer import Observer
from tilehdr.engine.runner import run_stages
from tilehdr.engine.stage import ONE_THREAD, Capacity, Executor, Stage, run_part
from tilehdr.errors import InputError, TilehdrError
from tilehdr.formatting import runs_text
from tilehdr.jit import preload
from tilehdr.jobs.preflight import Job, preflight, warn_of_other_release
from tilehdr.readers.isolation import stop_helpers
from tilehdr.settings import Settings
from tilehdr.storage.access import Places
from tilehdr.storage.sources import is_url
from tilehdr.storage.work_folder import holding
from tilehdr.storage.work_store import JobInfo, WorkStore

log = logging.getLogger(__name__)

# Plans a job within a capacity. The flag says that other processes will run its parts.
Planner = Callable[[Capacity, bool], Job]


@contextmanager
def run_job(
    planner: Planner, settings: Settings, observer: Observer, client: Any = None
) -> Iterator[tuple[Job, dict[str, float]]]:
    """Run a job here or on a cluster. Yield it with the seconds that each stage took, before its store is cleared."""
    with _open_executor(settings, client) as executor:
        if not executor.is_remote and executor.capacity.threads > 1:
            # While decoding and measuring leave a core free. Later, every thread would wait for the same kernel.
            threading.Thread(target=preload, name="preload").start()
        job = planner(executor.capacity, executor.is_remote)
        with holding(job.store, keep=settings.keep_work, resumable=bool(job.inputs)):
            was_new = _start(job, observer)
            try:
                places = Places.of(job.inputs, job.outputs, job.store.location)
                for folder in places.folders:
                    if not is_url(folder):
                        Path(folder).mkdir(parents=True, exist_ok=True)
                executor.check(job.store, places)
                seconds = run_stages(job.stages_to_run(), job.store, executor, observer)
            except BaseException as error:
                job.on_failure(error, was_new)
                raise
            finally:
                stop_helpers()
            yield job, seconds
            if not settings.keep_work and (clearing := clear_stage(job.store)):
                executor.run(clearing, job.store, range(clearing.parts), lambda outcome: None)


def plan_job(planner: Planner, settings: Settings, observer: Observer) -> WorkStore:
    """Write the plan, for `tilehdr part` to run. Its tasks have one thread each, unless the settings say otherwise."""
    job = planner(local_capacity(replace(settings, workers=settings.workers or 1)), True)
    with holding(job.store, keep=True):
        _start(job, observer)
    return job.store


def _open_executor(settings: Settings, client: Any) -> AbstractContextManager[Executor]:
    """The caller's Dask client, or the cluster that the settings name, or this machine's threads."""
    if client is None and settings.scheduler is None:
        return nullcontext(Executor(local_capacity(settings)))
    from tilehdr.engine.cluster import connect

    return connect(settings, client)


def _start(job: Job, observer: Observer) -> bool:
    """Check the job and record its plan. Return whether no run had begun in its store."""
    preflight(job, observer)
    log.info("%s", job.summary)
    log.debug("The work of this %s job is in %s.", job.kind, job.store.location or "memory")
    if not (is_new := job.store.is_new()):
        log.info("Continuing where an earlier run stopped.")
        warn_of_other_release(job.store, observer)
    job.store.start(job.kind, job.plan, job.outputs, job.plan.settings.keep_work)
    if job.plan.settings.keep_work:
        job.store.discard("clearing")
    elif job.store.location:
        plan_clearing(job.store, job.disk.get(job.store.location, 0))
    job.on_start(observer)
    return is_new


# The module and the class of each kind of job. A store picks from here, and never names code itself.
_JOBS = {
    "bracket": ("merge", "MergeJob"),
    "render": ("render", "RenderJob"),
    "batch": ("batch", "BatchJob"),
    "video": ("video", "VideoJob"),
    "panorama": ("panorama", "PanoramaJob"),
}


@dataclass(frozen=True)
class StageStatus:
    name: str
    parts: int
    missing: list[int]


def status(store: WorkStore) -> list[StageStatus]:
    stages, clearing = _stages(store), clear_stage(store)
    is_over = clearing is not None and not stages[-1].missing()  # so that what it has deleted is not made again
    listed = [StageStatus(stage.name, stage.parts, [] if is_over else list(stage.missing())) for stage in stages]
    return [*listed, StageStatus(CLEAR, clearing.parts, list(clearing.missing()))] if clearing else listed


def run_parts(store: WorkStore, name: str, task: int, tasks: int | None, observer: Observer) -> list[int]:
    """Run part `task` of a stage or, as one of `tasks`, every part whose number leaves that remainder.

    Return the parts that were not done before.
    """
    warn_of_other_release(store, observer)
    stages = {stage.name: stage for stage in _stages(store)}
    if clearing := clear_stage(store):
        is_over = not list(stages.values())[-1].missing()
        if name == CLEAR and not is_over:
            raise TilehdrError(f"The store is still needed. {_to_run(status(store)[:-1])}")
        if is_over and name in stages:
            return []
        stages[CLEAR] = clearing
    if name not in stages:
        raise InputError(f"This job has no stage {name!r}. Its stages are {', '.join(stages)}.")
    stage = stages[name]
    count = tasks or stage.parts
    if not 0 <= task < count:
        raise InputError(f"There is no part {task} of {name}: give a number from 0 to {count - 1}.")
    wanted = [part for part in stage.missing() if part % count == task]
    for number, part in enumerate(wanted):
        observer.progress(name, number / len(wanted), None)
        outcome = run_part(stage.run, store, part)
        for message in outcome.warnings:
            observer.warn(message)
        if outcome.damage:
            earlier = status(store)[: list(stages).index(name)]
            raise TilehdrError(f"Part {part} of {name} has to wait, since {outcome.damage}. {_to_run(earlier)}")
    return wanted


def finish(store: WorkStore, observer: Observer) -> tuple[tuple[str, ...], dict[str, float]]:
    """Write the outputs if what they wait for is done, and clear the store. Return them and the stages' seconds."""
    warn_of_other_release(store, observer)
    info, stages = store.load("label", JobInfo), _stages(store)
    with holding(store, keep=info.keep):
        if stages[-1].missing() and any(stage.is_required() and stage.missing() for stage in stages[:-1]):
            raise TilehdrError(f"The job is not ready to finish. {_to_run(status(store)[: len(stages) - 1])}")
        # All the stages, so that damage which the last one finds is mended here. The plan bounds their threads.
        executor = Executor(replace(ONE_THREAD, threads=max(stage.at_once for stage in stages)))
        return info.outputs, run_stages(stages, store, executor, observer)


def _stages(store: WorkStore) -> list[Stage]:
    job = store.load("label", JobInfo).job
    if job not in _JOBS:
        raise InputError(f"{store.location} holds an unknown kind of job, {job!r}. Use the tilehdr that planned it.")
    module, name = _JOBS[job]
    return getattr(import_module(f"tilehdr.jobs.{module}"), name).stages(store)


def _to_run(stages: list[StageStatus]) -> str:
    lines = [f"  {stage.name} {runs_text(stage.missing)}" for stage in stages if stage.missing]
    return "\n".join(["Run these parts first:", *lines]) if lines else "Try again."
