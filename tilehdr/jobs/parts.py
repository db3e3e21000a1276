"""A planned job, run by processes that know only its work store, as the tasks of a job array do."""

from dataclasses import dataclass
from importlib import import_module

from tilehdr.engine.executors import ONE_THREAD, Threads
from tilehdr.engine.observer import Observer
from tilehdr.engine.runner import run_stages
from tilehdr.engine.stage import Stage, attempt
from tilehdr.errors import InputError, TilehdrError
from tilehdr.formatting import runs_text
from tilehdr.jobs.lifecycle import point_out_other_release, working
from tilehdr.storage.work_store import Label, WorkStore

# For each kind of job, the module with its `stages(store)`. A store picks from here, and never names code itself.
_JOBS = {"bracket": "tilehdr.jobs.bracket", "batch": "tilehdr.jobs.batch", "video": "tilehdr.jobs.video"}


@dataclass(frozen=True)
class StageStatus:
    name: str
    parts: int
    missing: list[int]


def status(store: WorkStore) -> list[StageStatus]:
    return [StageStatus(stage.name, stage.parts, list(stage.missing())) for stage in _stages(store)]


def run_parts(store: WorkStore, name: str, task: int, tasks: int | None, observer: Observer) -> list[int]:
    """Run part `task` of a stage or, as one of `tasks`, every part whose number leaves that remainder.

    Return the parts that were not done before.
    """
    point_out_other_release(store, observer)
    stages = {stage.name: stage for stage in _stages(store)}
    if name not in stages:
        raise InputError(f"This job has no stage {name!r}. Its stages are {', '.join(stages)}.")
    stage = stages[name]
    count = tasks or stage.parts
    if not 0 <= task < count:
        raise InputError(f"There is no part {task} of {name}: give a number from 0 to {count - 1}.")
    wanted = [part for part in stage.missing() if part % count == task]
    for number, part in enumerate(wanted):
        observer.progress(name, number / len(wanted), None)
        outcome = attempt(stage.run, store, part)
        for message in outcome.warnings:
            observer.warn(message)
        if outcome.damage:
            earlier = status(store)[: list(stages).index(name)]
            raise TilehdrError(f"Part {part} of {name} has to wait, since {outcome.damage}. {_to_run(earlier)}")
    return wanted


def finish(store: WorkStore, observer: Observer) -> tuple[tuple[str, ...], dict[str, float]]:
    """Run the last stage if all others are done, then clear the store. Return the outputs and the stages' seconds."""
    point_out_other_release(store, observer)
    label, stages = store.load("label", Label), _stages(store)
    with working(store, keep=label.keep):
        *earlier, last = status(store)
        if last.missing and any(stage.missing for stage in earlier):
            raise TilehdrError(f"The job is not ready to finish. {_to_run(earlier)}")
        # All the stages, so that damage which the last one finds is mended here.
        return label.outputs, run_stages(stages, store, Threads(ONE_THREAD), observer)


def _stages(store: WorkStore) -> list[Stage]:
    job = store.load("label", Label).job
    if job not in _JOBS:
        raise InputError(f"{store.location} holds an unknown kind of job, {job!r}. Use the tilehdr that planned it.")
    return import_module(_JOBS[job]).stages(store)


def _to_run(stages: list[StageStatus]) -> str:
    lines = [f"  {stage.name} {runs_text(stage.missing)}" for stage in stages if stage.missing]
    return "\n".join(["Run these parts first:", *lines]) if lines else "Try again."
