"""What is read from a bracket, what is measured in it, where the two disagree, and what merging it would take."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import log2
from pathlib import Path

import numpy as np

from tilehdr.engine.calibrate import BracketCalibration
from tilehdr.engine.machine import local_capacity
from tilehdr.engine.observer import Observer
from tilehdr.engine.plan import Plan
from tilehdr.engine.read import is_copied
from tilehdr.engine.runner import run_stages
from tilehdr.engine.stage import Executor
from tilehdr.jobs.merge import MergeJob, plan_merge
from tilehdr.readers.bracket import describe_bracket
from tilehdr.settings import Settings
from tilehdr.storage.sources import base_name
from tilehdr.storage.work_folder import holding, random_fingerprint, store_location
from tilehdr.storage.work_store import WorkStore

# Differences below these are the ordinary roundings of metadata, and not worth a line.
_STOPS, _SHARE_OF_RANGE, _SHARE_OF_WHITE = 0.05, 0.0002, 0.02


@dataclass(frozen=True)
class Findings:
    plan: Plan
    measured: BracketCalibration
    parts: dict[str, int]
    disagreements: list[str]


def examine(sources: Sequence[str], outputs: Sequence[str], settings: Settings, observer: Observer) -> Findings:
    """Run a merge's first two stages, and leave nothing behind. With no outputs, the plan is that for a TIFF."""
    frames, _ = describe_bracket(sources, settings, observer.warn)
    executor = Executor(local_capacity(settings))
    outputs = outputs or [str(Path(tempfile.gettempdir(), "merged.tif"))]
    plan = plan_merge(frames, (), outputs, settings, executor.capacity, shared=False).plan
    on_disk = not plan.schedule.in_memory and any(map(is_copied, frames))
    store = WorkStore(store_location(settings.work_dir, (), False, random_fingerprint()) if on_disk else None)
    with holding(store, resumable=False):
        store.start(MergeJob.kind, plan)
        stages = MergeJob.stages(store)
        run_stages(stages[:2], store, executor, observer)
        measured = BracketCalibration.of(store)
    return Findings(plan, measured, {stage.name: stage.parts for stage in stages}, _grouped(measured))


def _grouped(measured: BracketCalibration) -> list[str]:
    """One line for each disagreement, with the frames that share it."""
    sharing: dict[str, list[str]] = {}
    for name, text in _disagreements(measured):
        sharing.setdefault(text, []).append(name)
    return [
        f"{'Every frame' if len(names) == len(measured.frames) > 1 else ', '.join(names)}: {text}"
        for text, names in sharing.items()
    ]


def _disagreements(measured: BracketCalibration) -> Iterator[tuple[str, str]]:
    models, evidence = measured.calibration.models, measured.calibration.evidence
    stated_reference = evidence[measured.reference].stated_exposure
    for model, stated in zip(models, evidence, strict=True):
        name = base_name(stated.source)
        if stated.stated_exposure and stated_reference:
            claimed = log2(stated.stated_exposure / stated_reference)
            found_stops = log2(model.exposure / models[measured.reference].exposure)
            if abs(found_stops - claimed) > _STOPS:
                yield name, f"the exposure is stated as {claimed:+.2f} EV, and measures {found_stops:+.2f} EV."
        levels = (
            ("black", stated.stated_black, model.black, _SHARE_OF_RANGE),
            ("white", stated.stated_white, model.clip, _SHARE_OF_WHITE),
        )
        for level, claimed_levels, found, share in levels:
            if (
                claimed_levels
                and not model.developed
                and np.abs(np.subtract(claimed_levels, found)).max() > share * model.span
            ):
                yield name, f"{level} is stated as {levels_text(claimed_levels)}, and measures {levels_text(found)}."


def levels_text(levels: Sequence[float]) -> str:
    """One number where the planes agree, else their range."""
    low, high = (f"{level:.5g}" for level in (min(levels), max(levels)))
    return low if low == high else f"{low} to {high}"
