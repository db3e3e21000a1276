"""Merge one bracket, of any size: read, calibrate, align, fuse, export."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from tilehdr.engine import align, calibrate, fuse, read
from tilehdr.engine.budget import MemoryModel, schedule
from tilehdr.engine.export import Exports, abandon_exports, export_stages
from tilehdr.engine.observer import Observer
from tilehdr.engine.plan import Plan
from tilehdr.engine.result import radiance_of
from tilehdr.engine.spec import specify
from tilehdr.engine.stage import Capacity, Stage
from tilehdr.errors import InputError, TilehdrError
from tilehdr.formatting import counted, size_text, time_text
from tilehdr.jobs.lifecycle import run_job
from tilehdr.jobs.preflight import Job
from tilehdr.readers.bracket import describe_bracket
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.radiance import Radiance
from tilehdr.settings import Settings, merge_settings
from tilehdr.storage.destination import check_destination
from tilehdr.storage.faults import is_transient, retry
from tilehdr.storage.paths import absolute, refuse_changed, stamp
from tilehdr.storage.sources import exists
from tilehdr.storage.work_folder import clear, fingerprint, random_fingerprint, store_location, used_space
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.outputs import ZARR, format_of

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Result:
    """A finished merge."""

    outputs: tuple[str, ...]  # the files written
    shape: tuple[int, int]  # height and width, in sensor pixels
    frames: tuple[str, ...]
    reference: int  # the frame whose geometry the result has
    exposures: tuple[float, ...]  # of each frame as measured, relative to the shortest
    seconds: dict[str, float]  # that each stage took
    warnings: tuple[str, ...]
    _light: Radiance | None = field(default=None, repr=False, compare=False)

    def to_xarray(self) -> "xarray.DataArray":
        """The merged linear light: 0 is black, and 1 the white of the shortest exposure.

        It is in memory if no output was named, and is otherwise read lazily from a .zarr output.
        """
        from tilehdr.readers.zarr_result import open_result
        from tilehdr.writers.zarr_result import to_xarray

        if self._light is not None:
            return to_xarray(self._light)
        for output in self.outputs:
            if output.lower().endswith(".zarr") and format_of(output) is ZARR:
                return to_xarray(open_result(output))
        raise TilehdrError("The merged light was not kept. Merge with no output, or with a .zarr among the outputs.")


class MergeJob(Job):
    kind = "bracket"

    @staticmethod
    def stages(store: WorkStore) -> list[Stage]:
        plan = Plan.of(store)
        steps = [
            ("read", read.count_parts(plan), read.read_part, read.missing_parts),
            ("calibrate", 1, calibrate.calibrate_part, calibrate.missing_parts),
            ("align", len(plan.block_groups), align.align_part, align.missing_parts),
            ("fuse", len(plan.regions), fuse.fuse_part, fuse.missing_parts),
        ]
        at_once, seconds = plan.schedule.at_once, plan.schedule.seconds
        merging = [
            Stage(name, parts, run, partial(missing, store), at_once.get(name, 1), seconds[name])
            for name, parts, run, missing in steps
            if parts
        ]
        return [*merging, *export_stages(store, _exports(plan))]

    def on_failure(self, error: BaseException, was_new: bool) -> None:
        # A frame that cannot be read has to be replaced, which makes another job.
        is_bad_input = isinstance(error, InputError) and not is_transient(error)
        if was_new and is_bad_input and calibrate.missing_parts(self.store):
            clear(self.store)
        if not self.inputs:
            abandon_exports(self.store, _exports(self.plan))


def _exports(plan: Plan) -> Exports:
    states_balance = all(frame.camera.neutral for frame in plan.frames)
    threads = plan.schedule.writers
    return Exports(_radiance, plan.outputs, plan.settings, plan.shape, plan.layout, threads, _report, states_balance)


def _radiance(store: WorkStore) -> Radiance:
    inputs = Plan.of(store).inputs
    refuse_changed(inputs, inputs)
    return radiance_of(store)


def _report(store: WorkStore, path: str) -> None:
    from tilehdr.engine.report import write_job_report

    write_job_report(store, radiance_of(store), path)


def merge(source: Any, outputs: Sequence[str], settings: Settings, observer: Observer, client: Any = None) -> Result:
    """Merge files or arrays, here or on a cluster."""
    return merge_frames(*describe_bracket(source, settings, observer.warn), outputs, settings, observer, client)


def merge_frames(
    frames: Sequence[Frame],
    images: Sequence[Any],
    outputs: Sequence[str],
    settings: Settings,
    observer: Observer,
    client: Any = None,
) -> Result:
    """The same, with what `describe_bracket` gave."""
    with run_job(partial(plan_merge, frames, images, outputs, settings), settings, observer, client) as (job, seconds):
        return _result_of(job.store, seconds, observer)


def plan_merge(
    frames: Sequence[Frame],
    images: Sequence[Any],
    outputs: Sequence[str],
    settings: Settings,
    capacity: Capacity,
    shared: bool,
) -> MergeJob:
    """`images` holds the frames' pixels if they are arrays, and is empty if they are files."""
    outputs = tuple(map(absolute, outputs))
    settings = replace(settings, report=settings.report and _checked_report(absolute(settings.report)))
    spec = specify(frames, settings, outputs)
    stamps = tuple(None if images else retry(stamp, frame.source) for frame in frames)
    name = random_fingerprint() if images else name_of(frames, stamps, settings)
    location = store_location(settings.work_dir, outputs, shared, name)
    must_be_stored = shared or settings.work_dir or settings.keep_work or exists(location)
    planned = schedule(MemoryModel(spec, outputs), capacity, not must_be_stored)
    plan = Plan(spec.frames, settings, spec.area, spec.halo, stamps, outputs, name, planned)
    store = WorkStore(None if planned.in_memory else location)
    store.images.update(enumerate(images))

    disk = {location: planned.scratch - used_space(location)} if store.location else {}
    disk |= {output: spec.least_size(output) for output in outputs}
    scratch = f"{size_text(planned.scratch)} of scratch in {location}" if store.location else "no scratch disk"
    summary = (
        f"{counted(len(frames), 'frame')}, {spec.shape[1]} × {spec.shape[0]}: up to {size_text(planned.memory)} of "
        f"memory, {scratch}, roughly {time_text(planned.wall_seconds)}."
    )
    return MergeJob(plan, store, list(plan.inputs), plan.targets, [spec], disk, summary)


def name_of(frames: Sequence[Frame], stamps: Sequence[str | None], settings: Settings) -> str:
    """Changes with any input or setting that could change the merged light, and with nothing else."""
    return fingerprint(frames, stamps, merge_settings(settings))


def _checked_report(path: str) -> str:
    check_destination(path)
    # It could be the CSV or the job file that named the frames, which a plan does not know of.
    if not path.lower().endswith((".html", ".htm")) and exists(path):
        raise InputError(f"{path} exists and is not a report. Give the report a name that ends in .html.")
    return path


def _result_of(store: WorkStore, seconds: dict[str, float], observer: Observer) -> Result:
    """Gather the result, before the store is cleared."""
    plan, measured = Plan.of(store), calibrate.BracketCalibration.of(store)
    for message in measured.warnings:  # An earlier run may have done the measuring.
        observer.warn(message)
    light = None
    if not plan.outputs:
        stored = radiance_of(store)
        light = replace(stored, pixels=stored.pixels[...])
    return Result(
        outputs=plan.targets,
        shape=plan.shape,
        frames=tuple(frame.source for frame in plan.frames),
        reference=measured.reference,
        exposures=tuple(model.exposure for model in measured.calibration.models),
        seconds=seconds,
        warnings=tuple(observer.warnings),
        _light=light,
    )
