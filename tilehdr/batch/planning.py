"""Plan a card's brackets: what each writes, which share a scale, and how many run at once."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path

from tilehdr.batch.card import Card
from tilehdr.batch.series import Match, find_series, match_of
from tilehdr.engine.budget import BASELINE
from tilehdr.engine.executors import Capacity
from tilehdr.engine.observer import Observer
from tilehdr.errors import InputError, TilehdrError
from tilehdr.formatting import counted, size_text, time_text
from tilehdr.jobs.planning import make_plan
from tilehdr.readers import inputs
from tilehdr.readers.isolation import HELPER_MEMORY
from tilehdr.sensor.frame import Frame, Warn
from tilehdr.settings import FRAMES, Settings, section
from tilehdr.storage import sources
from tilehdr.storage.faults import retry
from tilehdr.storage.paths import absolute, stamp
from tilehdr.writers.outputs import format_of


@dataclass(frozen=True)
class Task:
    """One bracket."""

    name: str
    sources: tuple[str, ...]
    outputs: tuple[str, ...]
    match: Match = Match()  # noqa: RUF009 (frozen)
    fault: str | None = None  # why one of its files cannot be read

    def wanted(self, settings: Settings) -> list[str]:
        """The outputs to write. They appear whole or not at all, so one that exists is finished."""
        return [output for output in self.outputs if settings.overwrite or retry(stamp, output) is None]


@dataclass(frozen=True)
class BatchPlan:
    tasks: tuple[Task, ...]
    settings: Settings
    share: Capacity  # for one bracket
    at_once: int
    seconds: float  # a rough time for one bracket


@dataclass(frozen=True)
class Batch:
    """What the user asks for."""

    card: Card
    tasks: list[Task]
    output: str  # the folder
    match: str  # as for `find_series`
    settings: Settings


def tasks_of(card: Card, output: str, formats: Sequence[str]) -> list[Task]:
    """`formats` are suffixes, or lists of them with commas."""
    suffixes = dict.fromkeys("." + name.strip(" .").lower() for names in formats for name in names.split(","))
    for suffix in suffixes:
        format_of(suffix)  # refuses one that is unknown
    if not sources.is_url(output) and Path(output).is_file():
        raise InputError(f"{output}: a file, not a folder. Give -o the folder for the results.")
    return [
        Task(
            name,
            tuple(shot.source for shot in shots),
            tuple(absolute(sources.join(output, name + suffix)) for suffix in suffixes),
            fault=next((shot.fault for shot in shots if shot.fault), None),
        )
        for name, shots in card.brackets.items()
    ]


def frames_of(task: Task, settings: Settings, warn: Warn) -> list[Frame]:
    return inputs.describe(task.sources, **section(settings, FRAMES), isolate=True, warn=warn)


def without_helpers(capacity: Capacity, frames: Sequence[Frame]) -> Capacity:
    """What is left for a bracket beside the processes that read its headers and decode its frames."""
    helpers = min(capacity.threads, max(sum(not frame.windowed for frame in frames), 1))
    return replace(capacity, memory=capacity.memory - helpers * HELPER_MEMORY)


def plan_batch(batch: Batch, capacity: Capacity, most_at_once: int, observer: Observer) -> BatchPlan:
    to_do = [task for task in batch.tasks if task.wanted(batch.settings)]
    per_process = ceil(len(to_do) / capacity.processes)
    room = capacity.memory - BASELINE
    need, seconds = _largest_need(batch, to_do, Capacity(capacity.memory, 1))
    at_once = max(min(most_at_once, per_process, room // need), 1)
    share = Capacity(BASELINE + room // at_once, capacity.threads // at_once)
    if to_do:
        need, wall_seconds = _largest_need(batch, to_do, share)
        observer.note(
            f"{counted(len(to_do), 'bracket')} to merge, {at_once} at a time in each process: "
            f"about {size_text(min(BASELINE + at_once * need, capacity.memory))} of memory, "
            f"roughly {time_text(wall_seconds * ceil(per_process / at_once))}."
        )
    return BatchPlan(_matched_tasks(batch, to_do), batch.settings, share, at_once, seconds)


def _matched_tasks(batch: Batch, to_do: list[Task]) -> tuple[Task, ...]:
    """All the tasks, each with the match of its series. Finished brackets count, so that a second run matches them."""
    brackets, unfinished = batch.card.brackets, {task.name for task in to_do}
    matches: dict[str, Match] = {}
    for names in find_series(brackets, batch.match):
        if len(names) > 1 and unfinished.intersection(names):
            matches |= dict.fromkeys(names, match_of([brackets[name] for name in names], batch.settings))
    return tuple(replace(task, match=matches.get(task.name, task.match)) for task in batch.tasks)


def _largest_need(batch: Batch, tasks: list[Task], capacity: Capacity) -> tuple[int, float]:
    """The bytes beyond the baseline, and the seconds, that the largest bracket takes within `capacity`."""

    def pixels(task: Task) -> int:
        return sum(frame.shape[0] * frame.shape[1] for shot in batch.card.brackets[task.name] for frame in shot.frames)

    for task in sorted(tasks, key=pixels, reverse=True):
        with suppress(TilehdrError):  # Its own part reports it.
            frames = frames_of(task, batch.settings, warn=lambda message: None)
            own = without_helpers(capacity, frames)
            plan, _ = make_plan(frames, task.outputs, batch.settings, own, files=True, shared=False)
            helpers = capacity.memory - own.memory
            return plan.schedule.memory - BASELINE + helpers, plan.schedule.wall_seconds
    return capacity.memory, 1.0
