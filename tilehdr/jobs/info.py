"""What is read from a bracket, what is measured in it, where the two disagree, and what merging it would take."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import log2
from pathlib import Path

import numpy as np

from tilehdr.align.homography import reach
from tilehdr.engine.calibrate import BracketCalibration
from tilehdr.engine.executors import Threads
from tilehdr.engine.machine import local_capacity
from tilehdr.engine.observer import Observer
from tilehdr.engine.pipeline import stages
from tilehdr.engine.plan import Plan
from tilehdr.engine.read import is_copied
from tilehdr.engine.runner import run_stages
from tilehdr.jobs.bracket import JOB, describe
from tilehdr.jobs.lifecycle import working
from tilehdr.jobs.planning import make_plan
from tilehdr.settings import Settings
from tilehdr.storage.paths import absolute
from tilehdr.storage.sources import base_name
from tilehdr.storage.work_folder import store_location, unrepeatable
from tilehdr.storage.work_store import WorkStore

# Differences below these are the ordinary roundings of metadata, and not worth a line.
_STOPS, _SHARE_OF_RANGE, _SHARE_OF_WHITE = 0.05, 0.0002, 0.02


@dataclass(frozen=True)
class Findings:
    plan: Plan
    survey: BracketCalibration
    parts: dict[str, int]
    shifts: list[float | None]  # how far each frame moved at most, in image pixels; None if it cannot be aligned
    disagreements: list[str]


def examine(sources: Sequence[str], outputs: Sequence[str], settings: Settings, observer: Observer) -> Findings:
    """Run a merge's first two stages, and leave nothing behind. With no outputs, the plan is that for a TIFF."""
    frames, _ = describe(sources, settings, observer)
    executor = Threads(local_capacity(settings))
    outputs = outputs or [str(Path(tempfile.gettempdir(), "merged.tif"))]
    plan, _ = make_plan(frames, outputs, settings, executor.capacity, files=True, shared=False)
    store = WorkStore()
    if not plan.schedule.in_memory and any(map(is_copied, frames)):
        folder = absolute(settings.work_dir or tempfile.gettempdir())
        store = WorkStore(store_location(folder, unrepeatable()))
    with working(store, resumable=False):
        store.start(JOB, plan)
        everything = stages(store)
        read, calibrate, *_ = everything
        run_stages([read, calibrate], store, executor, observer)
        survey = BracketCalibration.of(store)
    shifts = [
        float(reach(np.array(motion.homography), plan.plane_shape)) * plan.layout.period if motion.found else None
        for motion in survey.motions
    ]
    return Findings(plan, survey, {stage.name: stage.parts for stage in everything}, shifts, _grouped(survey))


def _grouped(survey: BracketCalibration) -> list[str]:
    """One line for each disagreement, with the frames that share it."""
    sharing: dict[str, list[str]] = {}
    for name, text in _disagreements(survey):
        sharing.setdefault(text, []).append(name)
    return [
        f"{'Every frame' if len(names) == len(survey.frames) > 1 else ', '.join(names)}: {text}"
        for text, names in sharing.items()
    ]


def _disagreements(survey: BracketCalibration) -> Iterator[tuple[str, str]]:
    models, evidence = survey.calibration.models, survey.calibration.evidence
    stated_reference = evidence[survey.reference].stated_exposure
    for model, stated in zip(models, evidence, strict=True):
        name = base_name(stated.source)
        if stated.stated_exposure and stated_reference:
            claimed = log2(stated.stated_exposure / stated_reference)
            measured = log2(model.exposure / models[survey.reference].exposure)
            if abs(measured - claimed) > _STOPS:
                yield name, f"the exposure is stated as {claimed:+.2f} EV, and measures {measured:+.2f} EV."
        levels = (
            ("black", stated.stated_black, model.black, _SHARE_OF_RANGE),
            ("white", stated.stated_white, model.clip, _SHARE_OF_WHITE),
        )
        for level, claimed_levels, found, share in levels:
            if claimed_levels and np.abs(np.subtract(claimed_levels, found)).max() > share * model.span:
                yield name, f"{level} is stated as {levels_text(claimed_levels)}, and measures {levels_text(found)}."


def levels_text(levels: Sequence[float]) -> str:
    """One number where the planes agree, else their range."""
    low, high = (f"{level:.5g}" for level in (min(levels), max(levels)))
    return low if low == high else f"{low} to {high}"
