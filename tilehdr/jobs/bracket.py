"""Merge one bracket, of any size: read, calibrate, align, fuse, export."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tilehdr.engine.calibrate import BracketCalibration
from tilehdr.engine.executors import ONE_THREAD, Executor, Threads
from tilehdr.engine.observer import Observer
from tilehdr.engine.pipeline import stages
from tilehdr.engine.plan import Plan
from tilehdr.engine.runner import run_stages
from tilehdr.errors import InputError
from tilehdr.jobs.lifecycle import begin, make_folders, open_executor, task_capacity, working
from tilehdr.jobs.planning import check_plan, describe_plan, make_plan
from tilehdr.jobs.result import Result, result_of
from tilehdr.readers import inputs
from tilehdr.sensor.frame import Frame
from tilehdr.settings import FRAMES, Settings, section
from tilehdr.storage.faults import is_transient, retry
from tilehdr.storage.work_folder import clear
from tilehdr.storage.work_store import WorkStore

JOB = "bracket"


def merge(source: Any, outputs: Sequence[str], settings: Settings, observer: Observer, client: Any = None) -> Result:
    """Merge files or arrays, here or on a cluster."""
    frames, images = describe(source, settings, observer)
    with open_executor(settings, observer, client) as executor:
        return merge_frames(frames, outputs, settings, executor, observer, images)


def merge_frames(
    frames: Sequence[Frame],
    outputs: Sequence[str],
    settings: Settings,
    executor: Executor,
    observer: Observer,
    images: Sequence[Any] = (),
) -> Result:
    """Merge frames that are described already. `images` holds their pixels, if they are not files."""
    plan, store = make_plan(frames, outputs, settings, executor.capacity, files=not images, shared=executor.is_remote)
    store.held.update(enumerate(images))
    with working(store, keep=settings.keep_work, resumable=not images):
        is_new = store.is_new()
        _begin(plan, store, observer)
        files = [] if images else [frame.source for frame in plan.frames]
        executor.check(store, [*files, *make_folders(plan.targets)])
        try:
            seconds = run_stages(stages(store), store, executor, observer)
        except InputError as error:
            # A frame that cannot be read has to be replaced, and then no run would come back for this store.
            if is_new and not is_transient(error) and store.find("survey", BracketCalibration) is None:
                clear(store)
            raise
        return result_of(store, seconds, observer)


def plan_only(source: Any, outputs: Sequence[str], settings: Settings, observer: Observer) -> WorkStore:
    """Write the plan, for `tilehdr part` to run."""
    frames, images = describe(source, settings, observer)
    if images:
        raise InputError("Only a job on files can be planned for other processes. Save the arrays as zarr.")
    plan, store = make_plan(frames, outputs, settings, task_capacity(settings), files=True, shared=True)
    with working(store, keep=True):
        _begin(plan, store, observer)
    return store


def merge_in_memory(
    frames: Sequence[Frame],
    images: Sequence[Any],
    settings: Settings,
    observer: Observer,
    survey: BracketCalibration | None = None,
    after_align: Callable[[WorkStore], None] = lambda store: None,
) -> WorkStore:
    """Merge decoded frames in the calling thread, as a part of a larger job; `radiance_of` gives the result.

    With a `survey`, nothing is measured. `after_align` may change the stack. The caller answers for the memory.
    """
    executor = Threads(ONE_THREAD)
    frames = [replace(frame, windowed=True, banded=False) for frame in frames]
    plain = replace(settings, work_dir=None, keep_work=False, report=None)
    plan, _ = make_plan(frames, (), plain, executor.capacity, files=False, shared=False)
    store = WorkStore()
    store.held.update(enumerate(images))
    store.start(JOB, plan)
    if survey:
        store.save("survey", survey)
    read, calibrate, align, fuse = stages(store)
    run_stages([align] if survey else [read, calibrate, align], store, executor, observer)
    after_align(store)
    run_stages([fuse], store, executor, observer)
    return store


def describe(source: Any, settings: Settings, observer: Observer) -> tuple[list[Frame], list[Any]]:
    """The frames of one or several files or arrays, and the arrays' pixels."""
    hints = section(settings, FRAMES)
    if isinstance(source, Mapping):
        raise InputError(f"The frames cannot be a {type(source).__name__}. Give the one array in it that holds them.")
    if not hasattr(source, "shape"):
        source = list(source) if isinstance(source, Iterable) and not isinstance(source, str) else [source]
    if not isinstance(source, list) or not all(isinstance(name, str | os.PathLike) for name in source):
        from tilehdr.readers.arrays import array_windows, describe_array

        frames = describe_array(source, **hints, warn=observer.warn)
        return frames, array_windows(source, frames)
    return retry(lambda: inputs.describe(source, **hints, warn=observer.warn)), []


def _begin(plan: Plan, store: WorkStore, observer: Observer) -> None:
    check_plan(plan, store, observer)
    observer.note(describe_plan(plan, store))
    begin(store, JOB, plan, plan.targets, plan.settings.keep_work, observer)
