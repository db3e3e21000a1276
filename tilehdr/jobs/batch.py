"""Merge every bracket of a card: scan, group, match, then one part for each bracket."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from tilehdr.engine import pipeline
from tilehdr.engine.budget import BASELINE
from tilehdr.engine.executors import Capacity, Threads
from tilehdr.engine.export import radiance_of
from tilehdr.engine.machine import local_capacity
from tilehdr.engine.observer import Observer
from tilehdr.engine.runner import run_stages
from tilehdr.engine.stage import Stage
from tilehdr.errors import InputError, TilehdrError
from tilehdr.formats import sources
from tilehdr.jobs.card import Card
from tilehdr.jobs.conduct import open_executor, working
from tilehdr.jobs.planning import check_plan, make_plan
from tilehdr.jobs.series import Match, find_series, match_of, matched
from tilehdr.readers import inputs
from tilehdr.readers.isolation import HELPER_MEMORY, stop_helpers
from tilehdr.settings import FRAMES, Settings
from tilehdr.store.faults import patiently
from tilehdr.store.folder import store_location
from tilehdr.store.places import refuse_credentials, settle, stamp
from tilehdr.store.work import WorkStore, release
from tilehdr.words import counted, size_text, time_text
from tilehdr.writers.outputs import format_of, write_output

JOB = "batch"


@dataclass(frozen=True)
class Task:
    """One bracket."""

    name: str
    sources: tuple[str, ...]
    outputs: tuple[str, ...]
    match: Match = Match()  # noqa: RUF009 (frozen)
    fault: str | None = None  # why one of its files cannot be read


@dataclass(frozen=True)
class Verdict:
    """How a bracket ended: "merged", "skipped", "refused" for bad input, or "failed"."""

    status: str
    error: str | None = None


@dataclass(frozen=True)
class BatchPlan:
    tasks: tuple[Task, ...]
    settings: Settings
    share: Capacity  # for one bracket
    at_once: int
    seconds: float  # a rough time for one bracket


def tasks_of(card: Card, output: str, formats: Sequence[str]) -> list[Task]:
    suffixes = dict.fromkeys("." + name.strip(" .").lower() for names in formats for name in names.split(","))
    for suffix in suffixes:
        format_of(suffix)
    if not sources.is_url(output) and Path(output).is_file():
        raise InputError(f"{output}: a file, not a folder. Give -o the folder for the results.")
    return [
        Task(
            name,
            tuple(shot.source for shot in shots),
            tuple(settle(sources.join(output, name + suffix)) for suffix in suffixes),
            fault=next((shot.fault for shot in shots if shot.fault), None),
        )
        for name, shots in card.brackets.items()
    ]


def merge_card(
    card: Card, tasks: Sequence[Task], output: str, match: str, settings: Settings, observer: Observer
) -> list[Verdict]:
    """Merge what is not merged yet, here or on a cluster. A bracket that fails does not stop the others."""
    try:
        with open_executor(settings, observer) as executor:
            plan = _plan(card, tasks, match, settings, executor.capacity, observer)
            store = _store(plan, output, shared=executor.is_remote)
            with working(store, keep=settings.keep_work):
                store.start(JOB, plan, keep=settings.keep_work)
                executor.check(store, [task.sources[0] for task in plan.tasks[:1]])
                run_stages(stages(store)[:1], store, executor, observer)
                return _verdicts(store)
    finally:
        stop_helpers()


def plan_only(
    card: Card, tasks: Sequence[Task], output: str, match: str, settings: Settings, observer: Observer
) -> WorkStore:
    """Write the plan, for `tilehdr part` to run. Each part has one thread unless the settings say otherwise."""
    capacity = local_capacity(replace(settings, workers=settings.workers or 1))
    plan = _plan(card, tasks, match, settings, capacity, observer, most_at_once=1)
    store = _store(plan, output, shared=True)
    with working(store, keep=True):
        store.start(JOB, plan, [output for task in tasks for output in task.outputs], settings.keep_work)
    return store


def stages(store: WorkStore) -> list[Stage]:
    plan = store.load("plan", BatchPlan)
    count = len(plan.tasks)
    return [
        Stage("merge", count, merge_part, partial(_unfinished, store), plan.at_once, plan.seconds * count),
        Stage("verify", 1, _verify, lambda: [0] if _unfinished(store) or _failures(store) else []),
    ]


def merge_part(store: WorkStore, index: int) -> list[str]:
    plan, observer = store.load("plan", BatchPlan), Observer()
    task, verdict = plan.tasks[index], Verdict("merged")
    try:
        patiently(_merge, task, plan, observer)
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
    frames = inputs.describe(task.sources, **settings.section(FRAMES), isolate=True, warn=observer.warn)
    outputs = _wanted(task, settings)
    helpers = min(plan.share.threads, max(sum(not frame.windowed for frame in frames), 1))
    capacity = replace(plan.share, memory=plan.share.memory - helpers * HELPER_MEMORY)
    bracket, store = make_plan(frames, outputs, settings, capacity, files=True, shared=False)
    with working(store, keep=settings.keep_work):
        check_plan(bracket, store, observer)
        store.start("bracket", bracket, outputs, settings.keep_work)
        merging = [stage for stage in pipeline.stages(store) if stage.name != "export"]
        run_stages(merging, store, Threads(capacity), observer)
        radiance, look = matched(radiance_of(store), task.match), settings.look
        if task.match.neutral and look.white_balance.strip().lower() == "auto":
            look = replace(look, white_balance="camera")  # measured once, for the series
        for output in outputs:
            write_output(radiance, output, look, workers=bracket.schedule.writers, warn=observer.warn)


def _wanted(task: Task, settings: Settings) -> list[str]:
    """Outputs appear whole or not at all, so one that exists is finished."""
    return [output for output in task.outputs if settings.overwrite or patiently(stamp, output) is None]


def _unfinished(store: WorkStore) -> list[int]:
    plan, judged = store.load("plan", BatchPlan), store.recorded("brackets")
    return [n for n, task in enumerate(plan.tasks) if str(n) not in judged and _wanted(task, plan.settings)]


def _verdicts(store: WorkStore) -> list[Verdict]:
    count = len(store.load("plan", BatchPlan).tasks)
    return [store.reread(f"brackets/{index}", Verdict) or Verdict("skipped") for index in range(count)]


def _failures(store: WorkStore) -> list[str]:
    return [verdict.error for verdict in _verdicts(store) if verdict.error]


def _verify(store: WorkStore, part: int) -> None:
    """The last word of a job array, whose parts cannot tell of each other's failures."""
    if failures := _failures(store):
        raise TilehdrError("\n".join([f"{counted(len(failures), 'bracket')} failed:", *failures]))


def _plan(
    card: Card,
    tasks: Sequence[Task],
    match: str,
    settings: Settings,
    capacity: Capacity,
    observer: Observer,
    most_at_once: int | None = None,
) -> BatchPlan:
    to_do = {task.name: task for task in tasks if _wanted(task, settings)}
    matches: dict[str, Match] = {}
    for names in find_series(card.brackets, match):
        if len(names) > 1 and to_do.keys() & names:  # Finished brackets count too, so that a second run matches them.
            matches |= dict.fromkeys(names, match_of([card.brackets[name] for name in names], settings))
    tasks = [replace(task, match=matches.get(task.name, task.match)) for task in tasks]

    need, seconds = _largest_need(card, list(to_do.values()), settings, capacity)
    room = capacity.memory - BASELINE
    per_process = -(-len(to_do) // capacity.processes)
    at_once = max(min(most_at_once or capacity.threads, per_process, room // (need + HELPER_MEMORY)), 1)
    threads = capacity.threads // at_once
    share = Capacity(BASELINE + room // at_once, threads)
    if to_do:
        wall = seconds * -(-per_process // at_once) / threads
        observer.note(
            f"{counted(len(to_do), 'bracket')} to merge, {at_once} at a time in each process: "
            f"up to {size_text(capacity.memory)} of memory, roughly {time_text(wall)}."
        )
    return BatchPlan(tuple(tasks), settings, share, at_once, seconds)


def _largest_need(card: Card, tasks: list[Task], settings: Settings, capacity: Capacity) -> tuple[int, float]:
    """The bytes beyond the baseline, and the seconds, that the largest bracket takes on one thread."""

    def samples(task: Task) -> int:
        return sum(frame.shape[0] * frame.shape[1] for shot in card.brackets[task.name] for frame in shot.frames)

    for task in sorted(tasks, key=samples, reverse=True):
        with suppress(TilehdrError):  # Its own part reports it.
            frames = inputs.describe(task.sources, **settings.section(FRAMES), isolate=True, warn=Observer().warn)
            plan, _ = make_plan(frames, task.outputs, settings, Capacity(capacity.memory, 1), files=True, shared=False)
            return plan.schedule.memory - BASELINE, plan.schedule.wall_seconds
    return capacity.memory, 1.0


def _store(plan: BatchPlan, output: str, shared: bool) -> WorkStore:
    """The outputs say what is done, so only workers in other processes need a store on disk."""
    if not shared:
        return WorkStore()
    files = [source for task in plan.tasks for source in task.sources]
    facts = release(), plan.tasks, plan.settings.shaping_light(), [patiently(stamp, source) for source in files]
    name = hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
    location = store_location(settle(plan.settings.work_dir or output), name)
    for url in (location, output, *files[:1]):
        refuse_credentials(url)
    return WorkStore(location)
