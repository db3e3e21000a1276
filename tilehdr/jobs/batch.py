"""Merge every bracket of a card, each as one part of a stage."""

from dataclasses import dataclass, replace
from functools import partial

from tilehdr.batch.planning import Batch, BatchPlan, Task, frames_of, plan_batch, without_helpers
from tilehdr.batch.series import matched
from tilehdr.develop.look import parse_white_balance
from tilehdr.engine import pipeline
from tilehdr.engine.executors import Threads
from tilehdr.engine.export import radiance_of
from tilehdr.engine.observer import Observer
from tilehdr.engine.runner import run_stages
from tilehdr.engine.stage import Stage
from tilehdr.errors import InputError, TilehdrError
from tilehdr.formatting import counted
from tilehdr.jobs.lifecycle import begin, open_executor, task_capacity, working
from tilehdr.jobs.planning import check_plan, make_plan
from tilehdr.readers.isolation import stop_helpers
from tilehdr.settings import look_of, shaping_light
from tilehdr.storage.faults import retry
from tilehdr.storage.paths import absolute, refuse_credentials, stamp
from tilehdr.storage.work_folder import fingerprint, store_location
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.outputs import write_output

JOB = "batch"


@dataclass(frozen=True)
class Verdict:
    """How a bracket ended: "merged", "skipped", "refused" for bad input, or "failed"."""

    status: str
    error: str | None = None


def merge_card(batch: Batch, observer: Observer) -> list[Verdict]:
    """Merge what is not merged yet, here or on a cluster. A bracket that fails does not stop the others."""
    settings = batch.settings
    try:
        with open_executor(settings, observer) as executor:
            plan = plan_batch(batch, executor.capacity, executor.capacity.threads, observer)
            # The outputs say what is done, so only workers in other processes need a store on disk.
            store = _shared_store(plan, batch.output) if executor.is_remote else WorkStore()
            with working(store, keep=settings.keep_work):
                _begin(plan, store, observer)
                executor.check(store, [task.sources[0] for task in plan.tasks[:1]])
                merging, _ = stages(store)
                run_stages([merging], store, executor, observer)
                return _verdicts(store)
    finally:
        stop_helpers()


def plan_only(batch: Batch, observer: Observer) -> WorkStore:
    """Write the plan, for `tilehdr part` to run."""
    plan = plan_batch(batch, task_capacity(batch.settings), 1, observer)
    store = _shared_store(plan, batch.output)
    with working(store, keep=True):
        _begin(plan, store, observer)
    return store


def _shared_store(plan: BatchPlan, output: str) -> WorkStore:
    files = [source for task in plan.tasks for source in task.sources]
    name = fingerprint(plan.tasks, shaping_light(plan.settings), [retry(stamp, source) for source in files])
    location = store_location(absolute(plan.settings.work_dir or output), name)
    for url in (location, output, *files[:1]):
        refuse_credentials(url)
    return WorkStore(location)


def _begin(plan: BatchPlan, store: WorkStore, observer: Observer) -> None:
    """Record the plan, and forget an earlier run's verdicts, so that brackets which failed are tried again."""
    outputs = [output for task in plan.tasks for output in task.outputs]
    begin(store, JOB, plan, outputs, plan.settings.keep_work, observer)
    for index in store.recorded("brackets"):
        # With --overwrite, only its verdict tells that a bracket is finished.
        if not plan.settings.overwrite or store.reread(f"brackets/{index}", Verdict) != Verdict("merged"):
            store.discard(f"brackets/{index}")


def stages(store: WorkStore) -> list[Stage]:
    plan = store.load("plan", BatchPlan)
    count = len(plan.tasks)
    return [
        Stage("merge", count, merge_part, partial(_unfinished, store), plan.at_once, plan.seconds * count),
        Stage("verify", 1, _verify, lambda: [0] if _unfinished(store) or _failures(store) else []),
    ]


def merge_part(store: WorkStore, index: int) -> list[str]:
    plan = store.load("plan", BatchPlan)
    task, observer = plan.tasks[index], Observer()
    verdict = Verdict("merged")
    try:
        retry(_merge, task, plan, observer)
    except Exception as error:  # Whatever it is, it is this bracket's alone.
        text = str(error) if isinstance(error, TilehdrError | OSError) else f"{type(error).__name__}: {error}"
        verdict = Verdict("refused" if isinstance(error, InputError) else "failed", text)
    store.save(f"brackets/{index}", verdict)
    return [f"{task.name}: {message}" for message in observer.warnings]


def _merge(task: Task, plan: BatchPlan, observer: Observer) -> None:
    """The stages of any merge, but for the export, which puts the result on its series' scale."""
    if task.fault:
        raise InputError(task.fault)
    settings = plan.settings
    frames = frames_of(task, settings, observer.warn)
    outputs = task.wanted(settings)
    capacity = without_helpers(plan.share, frames)
    bracket, store = make_plan(frames, outputs, settings, capacity, files=True, shared=False)
    with working(store, keep=settings.keep_work):
        check_plan(bracket, store, observer)
        store.start("bracket", bracket, outputs, settings.keep_work)
        merging = [stage for stage in pipeline.stages(store) if stage.name != "export"]
        run_stages(merging, store, Threads(capacity), observer)
        radiance, look = matched(radiance_of(store), task.match), look_of(settings)
        if task.match.neutral and parse_white_balance(look.white_balance) == "auto":
            look = replace(look, white_balance="camera")  # measured once, for the series
        for output in outputs:
            write_output(radiance, output, look, workers=bracket.schedule.writers, warn=observer.warn)


def _unfinished(store: WorkStore) -> list[int]:
    plan, judged = store.load("plan", BatchPlan), store.recorded("brackets")
    return [index for index, task in enumerate(plan.tasks) if str(index) not in judged and task.wanted(plan.settings)]


def _verdicts(store: WorkStore) -> list[Verdict]:
    count = len(store.load("plan", BatchPlan).tasks)
    return [store.reread(f"brackets/{index}", Verdict) or Verdict("skipped") for index in range(count)]


def _failures(store: WorkStore) -> list[str]:
    return [verdict.error for verdict in _verdicts(store) if verdict.error]


def _verify(store: WorkStore, part: int) -> None:
    """List the failures of a job array, whose parts do not know of each other's."""
    if failures := _failures(store):
        remedy = "To try again, run the command with --plan-only once more."
        raise TilehdrError("\n".join([f"{counted(len(failures), 'bracket')} failed:", *failures, remedy]))
