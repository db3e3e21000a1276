"""From frames and settings to a plan and a place for its work. Reads no pixels, and refuses what cannot succeed."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tilehdr.engine.budget import MemoryModel, schedule
from tilehdr.engine.executors import Capacity
from tilehdr.engine.fuse import fusion_of
from tilehdr.engine.observer import Observer
from tilehdr.engine.output_manifest import refuse_existing
from tilehdr.engine.plan import Plan, area_to_merge
from tilehdr.errors import InputError, ResourceError
from tilehdr.formatting import counted, size_text, time_text
from tilehdr.fuse.fusion import halo
from tilehdr.jobs.lifecycle import refuse_clashes
from tilehdr.sensor.frame import Frame
from tilehdr.settings import Settings, crop_box, look_of, shaping_light
from tilehdr.storage.destination import check_destination
from tilehdr.storage.faults import retry
from tilehdr.storage.paths import absolute, refuse_credentials, stamp
from tilehdr.storage.sources import exists, is_url, parent
from tilehdr.storage.work_folder import fingerprint, free_space, store_location, unrepeatable, used_space
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.outputs import check_output, unused_options


def make_plan(
    frames: Sequence[Frame],
    outputs: Sequence[str],
    settings: Settings,
    capacity: Capacity,
    *,
    files: bool,
    shared: bool,
) -> tuple[Plan, WorkStore]:
    """`files`: the frames are files, not arrays. `shared`: other processes will run the parts."""
    if isinstance(settings.reference, int) and settings.reference >= len(frames):
        raise InputError(
            f"There is no reference frame {settings.reference}: give a number from 0 to {len(frames) - 1}, or auto."
        )
    outputs = tuple(map(absolute, outputs))
    settings = replace(settings, report=settings.report and absolute(settings.report))
    frames = tuple(replace(frame, source=absolute(frame.source)) if files else frame for frame in frames)
    stamps = tuple(retry(stamp, frame.source) if files else None for frame in frames)
    name = name_of(frames, stamps, settings) if files else unrepeatable()
    location = store_location(work_folder(settings, outputs, shared), name)

    area = area_to_merge(frames[0], crop_box(settings))
    demand = MemoryModel(frames, settings, outputs, area, halo(fusion_of(settings)))
    for output in outputs:
        check_output(output, demand.shape, frames[0].layout, look_of(settings))
    if settings.report:
        _check_report(str(settings.report))
    must_be_stored = shared or settings.work_dir or settings.keep_work or exists(location)
    plan = Plan(
        frames, stamps, settings, outputs, name, area, demand.halo, schedule(demand, capacity, not must_be_stored)
    )
    if settings.report or not plan.schedule.in_memory:
        for url in (*plan.targets, *(frame.source for frame in frames)):
            refuse_credentials(url)
    return plan, WorkStore(None if plan.schedule.in_memory else location)


def name_of(frames: Sequence[Frame], stamps: Sequence[str | None], settings: Settings) -> str:
    """Changes with any input or setting that could change the merged light, and with nothing else."""
    return fingerprint(frames, stamps, shaping_light(settings))


def check_plan(plan: Plan, store: WorkStore, observer: Observer) -> None:
    """Refuse a job that would replace what it must not, or that has no room."""
    sources = [frame.source for frame, marked in zip(plan.frames, plan.stamps, strict=True) if marked]
    refuse_clashes(sources, plan.targets)
    for target in plan.targets:
        refuse_existing(store, target, plan.settings)
    for warning in unused_options(plan.outputs, look_of(plan.settings)):
        observer.warn(warning)
    crop = crop_box(plan.settings)
    if crop and (kept := plan.in_image(plan.area)) != crop:
        observer.warn(
            f"The crop is {kept.left},{kept.top},{kept.shape[1]},{kept.shape[0]}: "
            "it has to lie within the frames, on whole cells of the colour pattern."
        )
    if store.location is not None:
        refuse_clashes(sources, [store.location])
        _check_space(plan, store.location)


def describe_plan(plan: Plan, store: WorkStore) -> str:
    (height, width), planned = plan.shape, plan.schedule
    scratch = f"{size_text(planned.scratch)} of scratch in {store.location}" if store.location else "no scratch disk"
    return (
        f"{counted(len(plan.frames), 'frame')}, {width} × {height}: up to {size_text(planned.memory)} of memory, "
        f"{scratch}, roughly {time_text(planned.wall_seconds)}."
    )


def work_folder(settings: Settings, outputs: Sequence[str], shared: bool) -> str:
    """Beside the output, since the system's temporary folder is often small, or in memory, or wiped at a restart."""
    if settings.work_dir:
        refuse_credentials(str(settings.work_dir))
        return absolute(settings.work_dir)
    if not outputs:
        return tempfile.gettempdir()
    return parent(outputs[0]) if shared or not is_url(outputs[0]) else str(Path.cwd())


def _check_report(path: str) -> None:
    check_destination(path)
    # It could be the CSV or the job file that named the frames, which a plan does not know of.
    if not path.lower().endswith((".html", ".htm")) and exists(path):
        raise InputError(f"{path} exists and is not a report. Give the report a name that ends in .html.")


def _check_space(plan: Plan, location: str) -> None:
    if (free := free_space(location)) is None:
        return
    needed = plan.schedule.scratch - used_space(location)
    if needed > free:
        raise ResourceError(
            f"This job needs {size_text(needed)} of scratch disk in {parent(location)}, and {size_text(free)} is free. "
            "Free some space, or give another --work-dir."
        )
