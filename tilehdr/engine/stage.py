"""A job is a list of stages, a stage is a number of parts, and an executor runs them, each through `run_part`."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial

from tilehdr.engine.process import collect_garbage, one_thread
from tilehdr.storage.access import Places
from tilehdr.storage.faults import DamagedError, retry
from tilehdr.storage.work_folder import reporting_full_disk
from tilehdr.storage.work_store import WorkStore

# A module-level function that does one part and may return warnings. It must be safe to run twice, even at once.
Part = Callable[[WorkStore, int], Sequence[str] | None]

# A long part may tell this how far it is, from 0 to 1. It has an effect only when the part runs in the caller's thread.
part_progress: ContextVar[Callable[[float], None]] = ContextVar("part_progress", default=lambda fraction: None)


@dataclass(frozen=True)
class Stage:
    name: str
    parts: int
    run: Part
    missing: Callable[[], Sequence[int]]  # reads from the store which parts are not done
    at_once: int = 1  # how many parts fit into one process's memory together
    seconds: float = 1.0  # a rough time for all the parts on one core
    # Whether the last stage has to wait for it. If not, `tilehdr finish` does what is missing.
    is_required: Callable[[], bool] = lambda: True


@dataclass(frozen=True)
class Outcome:
    warnings: Sequence[str] = ()
    damage: str | None = None  # why the part has to wait for an earlier stage to be mended


def run_part(run: Part, store: WorkStore, index: int) -> Outcome:
    """Run one part, waiting out transient errors of storage."""
    collect_garbage()
    try:
        with one_thread(), reporting_full_disk(store):
            warnings = retry(run, store, index)
    except DamagedError as error:
        return Outcome(damage=str(error))
    return Outcome(warnings or ())


Done = Callable[[Outcome], None]


@dataclass(frozen=True)
class Capacity:
    """What a job may use."""

    memory: int  # bytes in each process
    threads: int  # in each process
    processes: int = 1


# For work whose memory someone else has planned.
ONE_THREAD = Capacity(memory=2**62, threads=1)


@dataclass
class Executor:
    """Dask's threaded scheduler; `Cluster` is its subclass. One part at a time stays in the caller's thread."""

    capacity: Capacity
    is_remote = False  # whether parts run in other processes, so that the store cannot be in memory

    def check(self, store: WorkStore, places: Places) -> None:
        """Make sure that whoever runs parts can reach the store and these places. Threads always can."""

    def run(self, stage: Stage, store: WorkStore, indices: Sequence[int], done: Done) -> None:
        """Run these parts, and call `done` in the caller's thread after each."""
        threads = min(self.capacity.threads, stage.at_once, len(indices))
        if threads <= 1:
            for index in indices:
                done(run_part(stage.run, store, index))
            return

        import dask.threaded

        def after_task(key: object, outcome: Outcome, *_: object) -> None:
            done(outcome)

        graph = {(stage.name, index): (partial(run_part, stage.run, store, index),) for index in indices}
        # A pool of our own, so that no part is still writing when an error or Ctrl-C reaches the caller.
        with ThreadPoolExecutor(threads, thread_name_prefix=stage.name) as pool:
            dask.threaded.get(graph, list(graph), pool=pool, callbacks=[(None, None, None, after_task, None)])
