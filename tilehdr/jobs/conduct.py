"""What every job does around its stages: choose who runs them, hold the work store, and clear it on success."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tilehdr.engine.executors import Executor, Threads
from tilehdr.engine.machine import local_capacity
from tilehdr.engine.observer import Observer
from tilehdr.errors import InputError, ResourceError
from tilehdr.settings import Settings
from tilehdr.store.faults import is_disk_full
from tilehdr.store.folder import clear, exclusive
from tilehdr.store.places import overlaps
from tilehdr.store.work import WorkStore


@contextmanager
def open_executor(settings: Settings, observer: Observer, client: Any = None) -> Iterator[Executor]:
    """The caller's Dask client, or the cluster that the settings name, or this machine's threads."""
    if client is None and settings.scheduler is None:
        yield Threads(local_capacity(settings))
        return
    from tilehdr.engine.cluster import connect

    with connect(settings, observer, client) as cluster:
        yield cluster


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


def refuse_clashes(sources: Sequence[str], targets: Sequence[str]) -> None:
    """No output may be an input, hold one, lie inside one, or be named twice."""
    for number, target in enumerate(targets):
        if source := next((source for source in sources if overlaps(source, target)), None):
            raise InputError(f"{target} would replace the input {source}, which is never done. Choose another name.")
        if any(overlaps(target, earlier) for earlier in targets[:number]):
            raise InputError(f"{target} is named twice as an output. Give each output a name of its own.")
