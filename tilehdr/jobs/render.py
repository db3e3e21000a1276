"""Develop a merged result again: a job of the export stages alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path

from tilehdr.engine.budget import memory_error
from tilehdr.engine.export import Exports, export_stages
from tilehdr.engine.observer import Observer
from tilehdr.engine.stage import Capacity, Stage
from tilehdr.errors import InputError
from tilehdr.formatting import size_text
from tilehdr.jobs.lifecycle import run_job
from tilehdr.jobs.preflight import Job
from tilehdr.readers.dng import open_merged
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import Settings, look_of
from tilehdr.storage.faults import retry
from tilehdr.storage.paths import absolute, holds_credentials, refuse_changed, stamp
from tilehdr.storage.sources import exists, is_url, is_zarr, join, open_source
from tilehdr.storage.work_folder import fingerprint, store_location
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.memory import output_memory
from tilehdr.writers.outputs import check_output

_PROCESS_BYTES = 200 * 2**20  # Python and the libraries, before any pixels
_MOST_IN_MEMORY = 64e6  # pixels; a larger result takes long enough to be worth resuming


@dataclass(frozen=True)
class RenderPlan:
    source: str
    stamps: dict[str, str | None]  # of the file, or of a zarr's index
    outputs: tuple[str, ...]
    settings: Settings
    shape: tuple[int, int]
    layout: Layout
    states_balance: bool
    threads: int


class RenderJob(Job):
    kind = "render"

    @staticmethod
    def stages(store: WorkStore) -> list[Stage]:
        plan = store.load("plan", RenderPlan)
        exports = Exports(
            _radiance, plan.outputs, plan.settings, plan.shape, plan.layout, plan.threads, None, plan.states_balance
        )
        return export_stages(store, exports)


def render(
    source: str, outputs: Sequence[str], settings: Settings, observer: Observer
) -> tuple[Sequence[str], dict[str, float]]:
    """Write each output from a .zarr result or a merged DNG. Return where they are, and the stages' seconds."""
    with run_job(partial(plan_render, source, outputs, settings), settings, observer) as (job, seconds):
        return job.outputs, seconds


def plan_render(source: str, outputs: Sequence[str], settings: Settings, capacity: Capacity, shared: bool) -> RenderJob:
    source, outputs = absolute(source), tuple(map(absolute, outputs))
    radiance = _open(source)
    shape, layout = radiance.shape, radiance.layout
    for output in outputs:
        check_output(output, shape, layout, look_of(settings))
    threads, memory = _threads_that_fit(radiance, outputs, capacity)
    stamped = join(source, "zarr.json") if is_zarr(source) else source
    stamps = {stamped: None if holds_credentials(source) else retry(stamp, stamped)}
    beside = [output for output in outputs if shared or not is_url(output)]
    location = store_location(settings.work_dir, beside, shared, fingerprint(RenderJob.kind, stamps))
    is_large = prod(shape) > _MOST_IN_MEMORY and not any(map(holds_credentials, (source, *outputs)))
    is_stored = shared or settings.work_dir or settings.keep_work or is_large or exists(location)
    store = WorkStore(location if is_stored else None)
    store.opened["source"] = radiance
    plan = RenderPlan(source, stamps, outputs, settings, shape, layout, bool(radiance.camera.neutral), threads)
    summary = f"{shape[1]} × {shape[0]}: up to {size_text(memory)} of memory."
    return RenderJob(plan, store, [source], outputs, [], {}, summary)


def _radiance(store: WorkStore) -> Radiance:
    plan = store.load("plan", RenderPlan)
    refuse_changed(plan.stamps, plan.stamps)
    if "source" not in store.opened:
        store.opened["source"] = _open(plan.source)
    return store.opened["source"]


def _open(source: str) -> Radiance:
    if is_zarr(source):
        from tilehdr.readers.zarr_result import open_checked_result

        return open_checked_result(source)
    if Path(source).is_dir() or not _is_tiff(source):
        raise InputError(f"{source}: not a merged result. Give a .dng or .zarr that `tilehdr merge` wrote.")
    return open_merged(source)


def _is_tiff(source: str) -> bool:
    with open_source(source) as file:
        return file.read(2) in (b"II", b"MM")


def _threads_that_fit(radiance: Radiance, outputs: Sequence[str], capacity: Capacity) -> tuple[int, int]:
    """And the memory that they take."""
    for threads in range(capacity.threads, 0, -1):
        needed = _PROCESS_BYTES + max(output_memory(each, radiance.shape, radiance.layout, threads) for each in outputs)
        if needed <= capacity.memory:
            return threads, needed
    raise memory_error(needed, capacity.memory)
