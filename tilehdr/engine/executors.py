"""Who runs a stage's parts on this machine. `cluster` has the other executor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from tilehdr.engine.stage import Outcome, Stage, attempt
from tilehdr.storage.work_store import WorkStore

Done = Callable[[Outcome], None]


@dataclass(frozen=True)
class Capacity:
    """What a job may use."""

    memory: int  # bytes in each process
    threads: int  # in each process
    processes: int = 1


# For work whose memory someone else has planned.
ONE_THREAD = Capacity(memory=2**62, threads=1)


class Executor(Protocol):
    @property
    def capacity(self) -> Capacity: ...

    @property
    def is_remote(self) -> bool:
        """Whether parts run in other processes, so that the store cannot be in memory."""

    def check(self, store: WorkStore, places: Sequence[str]) -> None:
        """Make sure that whoever runs parts can reach the store and these files and folders."""

    def run(self, stage: Stage, store: WorkStore, indices: Sequence[int], done: Done) -> None:
        """Run these parts, and call `done` in the caller's thread after each."""


@dataclass(frozen=True)
class Threads:
    """Dask's threaded scheduler. A stage that runs one part at a time stays in the caller's thread."""

    capacity: Capacity
    is_remote = False

    def check(self, store: WorkStore, places: Sequence[str]) -> None:
        """Threads see what the planner saw."""

    def run(self, stage: Stage, store: WorkStore, indices: Sequence[int], done: Done) -> None:
        threads = min(self.capacity.threads, stage.at_once, len(indices))
        if threads <= 1:
            for index in indices:
                done(attempt(stage.run, store, index))
            return

        from concurrent.futures import ThreadPoolExecutor

        import dask.threaded

        def after_task(key: object, outcome: Outcome, *_: object) -> None:
            done(outcome)

        graph = {(stage.name, index): (partial(attempt, stage.run, store, index),) for index in indices}
        # A pool of our own, so that no part is still writing when an error or Ctrl-C reaches the caller.
        with ThreadPoolExecutor(threads, thread_name_prefix=stage.name) as pool:
            dask.threaded.get(graph, list(graph), pool=pool, callbacks=[(None, None, None, after_task, None)])
