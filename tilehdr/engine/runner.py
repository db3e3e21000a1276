"""Run what is missing of a list of stages, mending damage and telling the time left."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from tilehdr.engine.observer import Observer
from tilehdr.engine.stage import Executor, Outcome, Stage, part_progress
from tilehdr.errors import TilehdrError
from tilehdr.storage.work_store import WorkStore

log = logging.getLogger(__name__)

# A chunk that is found damaged this many times points to a failing disk.
_MOST_REPAIRS = 3


@dataclass(frozen=True)
class Timing:
    """The seconds that the stages have taken, recorded for a report to show."""

    seconds: dict[str, float]


def run_stages(stages: Sequence[Stage], store: WorkStore, executor: Executor, observer: Observer) -> dict[str, float]:
    """Return the seconds that each stage took."""
    seconds = dict.fromkeys((stage.name for stage in stages), 0.0)
    repairs: Counter[str] = Counter()
    while stages[-1].missing():
        damage = _one_pass(stages, store, executor, observer, seconds)
        if not damage:
            if executor.is_remote and stages[-1].missing():
                raise TilehdrError("The workers finished, but their output is not here. Write to a shared disk or URL.")
            break
        repairs.update(damage)
        worst, count = repairs.most_common(1)[0]
        if count >= _MOST_REPAIRS:
            raise TilehdrError(
                f"In {store.location}, {worst}, again after it was redone. Check the disk, and that every worker "
                "sees the same work folder."
            )
        observer.warn(f"Part of the work in {store.location} was damaged or missing, and is done again.")
        log.debug("%s", "; ".join(sorted(damage)))
    return seconds


def _one_pass(
    stages: Sequence[Stage], store: WorkStore, executor: Executor, observer: Observer, seconds: dict[str, float]
) -> set[str]:
    """Go through the stages until one finds damage, and return what it found."""
    work = [(stage, stage.missing()) for stage in stages]
    planned = {stage.name: _wall_seconds(stage, len(missing), executor) for stage, missing in work}
    estimator = _TimeEstimator(observer, planned)
    for stage, missing in work:
        if not missing:
            continue
        log.debug("%s: %d of %d parts to do", stage.name, len(missing), stage.parts)
        started = time.perf_counter()
        damage = _run_stage(stage, missing, store, executor, estimator)
        seconds[stage.name] += time.perf_counter() - started
        log.debug("%s: %.2f s", stage.name, seconds[stage.name])
        if damage:
            return damage
        store.save("timing", Timing({name: taken for name, taken in seconds.items() if taken}))
    return set()


def _run_stage(
    stage: Stage, missing: Sequence[int], store: WorkStore, executor: Executor, estimator: "_TimeEstimator"
) -> set[str]:
    outcomes: list[Outcome] = []

    def advance(fraction_of_part: float = 0.0) -> None:
        finished = len(outcomes) + fraction_of_part
        estimator.tick(stage.name, finished / len(missing), (stage.parts - len(missing) + finished) / stage.parts)

    def done(outcome: Outcome) -> None:
        outcomes.append(outcome)
        for message in outcome.warnings:
            estimator.observer.warn(message)
        advance()

    advance()
    token = part_progress.set(advance)
    try:
        executor.run(stage, store, missing, done)
    finally:
        part_progress.reset(token)
    return {outcome.damage for outcome in outcomes if outcome.damage}


def _wall_seconds(stage: Stage, parts: int, executor: Executor) -> float:
    at_once = min(stage.at_once, executor.capacity.threads) * executor.capacity.processes
    return stage.seconds * parts / stage.parts / min(at_once, parts) if parts else 0.0


class _TimeEstimator:
    """Guesses the time left: for this stage from its own pace, for later ones from the plan and the pace so far."""

    def __init__(self, observer: Observer, planned: dict[str, float]) -> None:
        self.observer = observer
        self._planned = planned
        self._began: dict[str, float] = {}

    def tick(self, stage: str, of_this_run: float, of_all: float) -> None:
        now = time.perf_counter()
        taken = now - self._began.setdefault(stage, now)
        expected = taken / of_this_run if of_this_run else self._planned[stage]
        left = expected * (1 - of_this_run)
        planned_so_far = sum(self._planned[name] for name in self._began)
        # A second on each side keeps a short first stage from setting the pace.
        pace = (now - min(self._began.values()) + left + 1) / (planned_so_far + 1)
        later = sum(self._planned.values()) - planned_so_far
        self.observer.progress(stage, of_all, left + later * pace)
