"""A batch's stages. A part of the first merges one bracket; the second lists the failures of a job array."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from tilehdr.batch.planning import BatchItem, BatchPlan, frames_of, schedule_of
from tilehdr.batch.series import on_series_scale
from tilehdr.develop.look import parse_white_balance
from tilehdr.engine.merge import MemoryArrays, merge_files
from tilehdr.engine.plan import Schedule
from tilehdr.engine.spec import MergeSpec, specify
from tilehdr.errors import InputError, TilehdrError
from tilehdr.formatting import counted
from tilehdr.sensor.frame import Warn
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import look_of
from tilehdr.storage.faults import retry
from tilehdr.storage.paths import refuse_changed
from tilehdr.storage.work_folder import clear, fingerprint, holding, store_location
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.outputs import write_output

OUTCOMES = "brackets"  # the folder of records


@dataclass(frozen=True)
class BracketOutcome:
    status: str  # "merged", "skipped", "refused" for bad input, or "failed"
    error: str | None = None


def merge_part(store: WorkStore, index: int) -> list[str]:
    plan, outcome = BatchPlan.of(store), BracketOutcome("merged")
    warnings: list[str] = []
    try:
        retry(_merge, plan.items[index], plan, warnings.append)
    except Exception as error:  # No failure of one bracket may stop the others.
        text = str(error) if isinstance(error, TilehdrError | OSError) else f"{type(error).__name__}: {error}"
        outcome = BracketOutcome("refused" if isinstance(error, InputError) else "failed", text)
    store.save(f"{OUTCOMES}/{index}", outcome)
    return [f"{plan.items[index].name}: {message}" for message in warnings]


def _merge(item: BatchItem, plan: BatchPlan, warn: Warn) -> None:
    outputs, look = item.wanted(plan.settings), look_of(plan.settings)
    spec = specify(frames_of(item, plan.settings, warn), plan.settings, outputs)
    planned = schedule_of(spec, outputs, plan.share)
    if item.scale.neutral and parse_white_balance(look.white_balance) == "auto":
        look = replace(look, white_balance="camera")  # measured once, for the series
    location = store_location(plan.settings.work_dir, item.outputs, False, fingerprint(item.outputs))
    with merged(spec, planned, location, warn) as radiance:
        refuse_changed(plan.stamps, item.sources)
        for output in outputs:
            write_output(on_series_scale(radiance, item.scale), output, look, workers=planned.writers, warn=warn)


@contextmanager
def merged(spec: MergeSpec, planned: Schedule, location: str, warn: Warn) -> Iterator[Radiance]:
    """A bracket's light. One too large for memory keeps its arrays at `location`, which its next attempt clears."""
    with holding(scratch := WorkStore(None if planned.in_memory else location), resumable=False):
        clear(scratch)
        workers = min(planned.at_once[stage] for stage in ("read", "align", "fuse"))
        yield merge_files(spec, scratch if scratch.location else MemoryArrays(), planned.tile, workers, warn)


def missing_parts(store: WorkStore) -> list[int]:
    plan, ended = BatchPlan.of(store), store.recorded(OUTCOMES)
    return [index for index, item in enumerate(plan.items) if str(index) not in ended and item.wanted(plan.settings)]


def outcomes(store: WorkStore) -> list[BracketOutcome]:
    indices = range(len(BatchPlan.of(store).items))
    return [store.reread(f"{OUTCOMES}/{index}", BracketOutcome) or BracketOutcome("skipped") for index in indices]


def errors(store: WorkStore) -> list[str]:
    return [outcome.error for outcome in outcomes(store) if outcome.error]


def verify_part(store: WorkStore, part: int) -> None:
    if failures := errors(store):
        remedy = "To try again, run the command with --plan-only once more."
        raise TilehdrError("\n".join([f"{counted(len(failures), 'bracket')} failed:", *failures, remedy]))
