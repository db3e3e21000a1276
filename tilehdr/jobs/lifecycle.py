"""What every job does around its stages: choose who runs them, hold the work store, and clear it on success."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from tilehdr.engine.executors import Capacity, Executor, Threads
from tilehdr.engine.machine import local_capacity
from tilehdr.engine.observer import Observer
from tilehdr.errors import InputError, ResourceError
from tilehdr.settings import Settings
from tilehdr.storage.faults import is_disk_full
from tilehdr.storage.paths import overlaps
from tilehdr.storage.sources import is_url, parent
from tilehdr.storage.work_folder import clear, exclusive, stores_in
from tilehdr.storage.work_store import Label, WorkStore, release


@contextmanager
def open_executor(settings: Settings, observer: Observer, client: Any = None) -> Iterator[Executor]:
    """The caller's Dask client, or the cluster that the settings name, or this machine's threads."""
    if client is None and settings.scheduler is None:
        yield Threads(local_capacity(settings))
        return
    from tilehdr.engine.cluster import connect

    with connect(settings, observer, client) as cluster:
        yield cluster


def task_capacity(settings: Settings) -> Capacity:
    """What one task of a job array may use: one thread, unless the settings say otherwise."""
    return local_capacity(replace(settings, workers=settings.workers or 1))


@contextmanager
def working(store: WorkStore, *, keep: bool = False, resumable: bool = True) -> Iterator[None]:
    """Hold a store for one run. After a failure its work stays, if the same command could continue it."""
    try:
        with exclusive(store):
            try:
                yield
            except BaseException:
                if not resumable and not keep:
                    clear(store)
                raise
            if not keep:
                clear(store)
    except OSError as error:
        if is_disk_full(error):
            raise ResourceError(
                f"The disk that holds {store.location} is full. Free some space and try again."
            ) from error
        raise


def begin(store: WorkStore, job: str, plan: object, outputs: Sequence[str], keep: bool, observer: Observer) -> None:
    """Record a job's plan, and say what its work folder holds already."""
    if store.location is not None:
        point_out_older_work(outputs, store.location, observer)
    if not store.is_new():
        observer.note("Continuing where an earlier run stopped.")
        point_out_other_release(store, observer)
    store.start(job, plan, outputs, keep)


def point_out_older_work(outputs: Sequence[str], location: str, observer: Observer) -> None:
    for other in stores_in(parent(location)):
        try:
            older = WorkStore(other).find("label", Label) if other != location else None
        except (InputError, OSError):  # of another format, or another user's
            continue
        if older and set(older.outputs) & set(outputs):
            observer.warn(
                f"{other} holds work for the same output from other inputs or settings. It is not used; "
                "delete it if you do not need it."
            )


def point_out_other_release(store: WorkStore, observer: Observer) -> None:
    if (planner := store.load("label", Label).release) != release():
        observer.warn(
            f"{store.location} was begun by tilehdr {planner}, and this is {release()}. Its finished parts are used, "
            "and may differ slightly from the rest. To avoid that, delete it and start again."
        )


def make_folders(outputs: Sequence[str]) -> list[str]:
    """Make the outputs' folders and return them, so that workers can be asked whether they see them."""
    folders = sorted({parent(output) for output in outputs if not is_url(output)})
    for folder in folders:
        Path(folder).mkdir(parents=True, exist_ok=True)
    return folders


def refuse_clashes(sources: Sequence[str], targets: Sequence[str]) -> None:
    """No output may be an input, hold one, lie inside one, or be named twice."""
    for number, target in enumerate(targets):
        if source := next((source for source in sources if overlaps(source, target)), None):
            raise InputError(f"{target} would replace the input {source}, which is never done. Choose another name.")
        if any(overlaps(target, earlier) for earlier in targets[:number]):
            raise InputError(f"{target} is named twice as an output. Give each output a name of its own.")
