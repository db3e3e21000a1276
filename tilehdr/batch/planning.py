"""Plan a card's brackets: what each writes, which share a scale, and how many run at once."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import ceil, prod
from pathlib import Path
from typing import Any

from tilehdr.batch.card import Card
from tilehdr.batch.series import SeriesScale, find_series, frames_in, scale_of
from tilehdr.develop.blocks import ignore
from tilehdr.engine.budget import BASELINE, MemoryModel, schedule
from tilehdr.engine.plan import Schedule
from tilehdr.engine.spec import MergeSpec, specify
from tilehdr.engine.stage import Capacity
from tilehdr.errors import InputError
from tilehdr.formatting import counted, size_text, time_text
from tilehdr.readers import inputs
from tilehdr.readers.camera_profile import with_profile
from tilehdr.readers.isolation import HELPER_MEMORY
from tilehdr.sensor.frame import Frame, Warn
from tilehdr.settings import FRAMES, Settings, section
from tilehdr.storage import sources
from tilehdr.storage.destination import is_published
from tilehdr.storage.faults import retry
from tilehdr.storage.paths import absolute, stamp
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.outputs import format_of


@dataclass(frozen=True)
class BatchItem:
    """One bracket, and what is written of it."""

    name: str
    sources: tuple[str, ...]
    outputs: tuple[str, ...]
    scale: SeriesScale = field(default=SeriesScale(), metadata={"key": "match"}, compare=False)
    fault: str | None = None  # why one of its files cannot be read

    def wanted(self, settings: Settings) -> list[str]:
        """The outputs that are still to be written."""
        unpublished = (each for each in self.outputs if not retry(is_published, each, format_of(each).index))
        return list(self.outputs if settings.overwrite else unpublished)


@dataclass(frozen=True)
class BatchPlan:
    items: tuple[BatchItem, ...] = field(metadata={"key": "tasks"})
    settings: Settings
    share: Capacity  # for one bracket
    at_once: int
    seconds: float  # a rough time for one bracket
    stamps: dict[str, str | None] = field(default_factory=dict)  # of each file

    @classmethod
    def of(cls, store: WorkStore) -> "BatchPlan":
        return store.load("plan", cls)


@dataclass(frozen=True)
class Batch:
    """What the user asks for."""

    card: Card
    items: list[BatchItem]
    output: str  # the folder
    match: str  # as for `find_series`
    settings: Settings


def items_of(card: Card, output: str, formats: Sequence[str]) -> list[BatchItem]:
    """`formats` are suffixes, or lists of them with commas."""
    suffixes = dict.fromkeys("." + name.strip(" .").lower() for names in formats for name in names.split(","))
    for suffix in suffixes:
        format_of(suffix)  # refuses one that is unknown
    if not sources.is_url(output) and Path(output).is_file():
        raise InputError(f"{output}: a file, not a folder. Give -o the folder for the results.")
    return [
        BatchItem(
            name,
            tuple(shot.source for shot in shots),
            tuple(absolute(sources.join(output, name + suffix)) for suffix in suffixes),
            fault=next((shot.fault for shot in shots if shot.fault), None),
        )
        for name, shots in card.brackets.items()
    ]


def frames_of(item: BatchItem, settings: Settings, warn: Warn) -> list[Frame]:
    if item.fault:
        raise InputError(item.fault)
    hints: dict[str, Any] = section(settings, FRAMES) | {"response": item.scale.response}
    return with_profile(inputs.describe(item.sources, **hints, isolate=True, warn=warn), settings.camera_profile)


def sample_specs(batch: Batch, items: Sequence[BatchItem]) -> list[MergeSpec]:
    """A merge of each size among the brackets, the largest first.

    A bracket that cannot be merged is reported by its own part. But settings that fit no bracket are refused here.
    """
    shapes = {item: tuple(each.shape for each in frames_in(batch.card.brackets[item.name])) for item in items}
    specs: dict[object, MergeSpec] = {}
    refusals = []
    for item in sorted(items, key=lambda item: sum(map(prod, shapes[item])), reverse=True):
        frames = None
        try:
            if shapes[item] not in specs:
                frames = frames_of(item, batch.settings, ignore)
                specs[shapes[item]] = specify(frames, batch.settings, item.wanted(batch.settings))
        except InputError as error:
            refusals += [error] if frames else []
    if refusals and not specs:
        raise refusals[0]
    return list(specs.values())


def schedule_of(spec: MergeSpec, outputs: Sequence[str], capacity: Capacity) -> Schedule:
    """One bracket's schedule. Its memory counts the processes that read its headers and decode its frames."""
    helpers = HELPER_MEMORY * min(capacity.threads, max(sum(not frame.windowed for frame in spec.frames), 1))
    planned = schedule(MemoryModel(spec, outputs), replace(capacity, memory=capacity.memory - helpers), True)
    return replace(planned, memory=planned.memory + helpers)


def make_plan(
    batch: Batch, to_do: Sequence[BatchItem], largest: Sequence[MergeSpec], capacity: Capacity, most_at_once: int
) -> tuple[BatchPlan, str]:
    """The plan, and a line for the user. `largest` holds the largest merge, unless no bracket can be merged."""
    stamps = {source: retry(stamp, source) for item in batch.items for source in item.sources}
    items, summary = _with_scales(batch, to_do), f"{counted(len(to_do), 'bracket')} to merge"
    if not largest:
        return BatchPlan(items, batch.settings, capacity, 1, 1.0, stamps), f"{summary}."
    per_process = ceil(len(to_do) / capacity.processes)
    share, at_once, seconds = shared_out(largest[0], to_do[0].outputs, capacity, min(most_at_once, per_process))
    each = schedule_of(largest[0], to_do[0].outputs, share)
    summary += (
        f", {at_once} at a time in each process: about {size_text(BASELINE + at_once * (each.memory - BASELINE))} "
        f"of memory, roughly {time_text(each.wall_seconds * ceil(per_process / at_once))}."
    )
    return BatchPlan(items, batch.settings, share, at_once, seconds, stamps), summary


def shared_out(spec: MergeSpec, outputs: Sequence[str], capacity: Capacity, most: int) -> tuple[Capacity, int, float]:
    """What each bracket may use, how many of at `most` then run together in a process, and the seconds of one."""
    alone, room = schedule_of(spec, outputs, Capacity(capacity.memory, 1)), capacity.memory - BASELINE
    at_once = max(min(most, room // (alone.memory - BASELINE)), 1)
    return Capacity(BASELINE + room // at_once, capacity.threads // at_once), at_once, alone.wall_seconds


def _with_scales(batch: Batch, to_do: Sequence[BatchItem]) -> tuple[BatchItem, ...]:
    """All the items, each with the scale of its series. Finished brackets count, so that a second run matches them."""
    brackets, unfinished = batch.card.brackets, {item.name for item in to_do}
    scales: dict[str, SeriesScale] = {}
    for names in find_series(brackets, batch.match):
        if len(names) > 1 and unfinished.intersection(names):
            scales |= dict.fromkeys(names, scale_of([brackets[name] for name in names], batch.settings))
    return tuple(replace(item, scale=scales.get(item.name, item.scale)) for item in batch.items)
