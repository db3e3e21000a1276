"""Run parts on the workers of a Dask scheduler. Only a store's location and a part's number travel."""

import asyncio
import logging
import time
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from queue import Empty, SimpleQueue

import distributed

from tilehdr.engine.process import guard_stack_sampling, reuse_memory
from tilehdr.engine.stage import Capacity, Done, Executor, Outcome, Part, Stage, run_part
from tilehdr.errors import InputError, TilehdrError
from tilehdr.formatting import counted
from tilehdr.settings import Settings
from tilehdr.storage.access import Places
from tilehdr.storage.work_store import JobInfo, WorkStore, release

log = logging.getLogger(__name__)

# Dask pauses a worker at 80 % of its limit.
_USABLE_SHARE = 0.75
_UNLIMITED = 4 * 10**9  # assumed of a worker that has no limit
_LOOK_EVERY = 2.0  # seconds between looks at which workers there are
_SHARE = "Inputs, outputs and --work-dir must be on a shared disk, or be URLs that every worker may use."
_checked: set[str] = set()  # on a worker: the runs whose places it has reached


@contextmanager
def connect(settings: Settings, client: distributed.Client | None) -> Iterator["Cluster"]:
    """Use the caller's client, which stays open, or one of our own. TLS comes from Dask's configuration."""
    if client is not None:
        yield Cluster(client, settings)
        return
    address = str(settings.scheduler)
    is_file = Path(address).is_file()
    if not is_file and ":" not in address:
        raise InputError(f"{address} is neither a scheduler file nor an address such as tcp://127.0.0.1:8786.")
    try:
        client = distributed.Client(**{"scheduler_file" if is_file else "address": address}, set_as_default=False)
    except (OSError, ValueError, RuntimeError, KeyError, TypeError) as error:
        raise TilehdrError(
            f"The scheduler {address} cannot be reached: {error}. Check that it runs, and Dask's TLS settings."
        ) from error
    try:
        yield Cluster(client, settings)
    finally:
        client.close()


class Cluster(Executor):
    """Keeps a bounded number of parts submitted, so that neither client nor scheduler grows with the image."""

    is_remote = True

    def __init__(self, client: distributed.Client, settings: Settings) -> None:
        self._client = client
        with self._noticing_loss():
            if not client.nthreads():
                log.info("Waiting for a worker to join the scheduler.")
                client.wait_for_workers(1)
            workers = client.scheduler_info(n_workers=-1)["workers"].values()
            limit = min(worker["memory_limit"] or _UNLIMITED for worker in workers)
        memory = min(int(_USABLE_SHARE * limit), int(settings.memory or limit))
        self.capacity = Capacity(memory, max(worker["nthreads"] for worker in workers), len(workers))
        has_dashboard = "dashboard" in client.scheduler_info().get("services", {})
        dashboard = f" Dashboard: {client.dashboard_link}" if has_dashboard else ""
        log.info("%s at %s.%s", counted(len(workers), "worker"), client.scheduler.address, dashboard)

    def check(self, store: WorkStore, places: Places) -> None:
        store.save("places", places)
        with self._noticing_loss(), places.marked() as mark:
            self._check_workers(store, mark, list(self._client.nthreads()))

    def run(self, stage: Stage, store: WorkStore, indices: Sequence[int], done: Done) -> None:
        waiting = deque(indices)
        running: set[distributed.Future] = set()
        finished: SimpleQueue[distributed.Future] = SimpleQueue()
        # A new name each time, or Dask would answer a part that is redone from its memory.
        name, looked, room = f"{stage.name}-{uuid.uuid4().hex}", -_LOOK_EVERY, 1
        with self._noticing_loss():
            # The caller's arrays travel once, as a task that the parts depend on.
            handle = self._client.submit(_same, store, key=f"arrays-{store.run}") if store.images else store
            try:
                while waiting or running:
                    if time.monotonic() - looked > _LOOK_EVERY:
                        looked, room = time.monotonic(), self._room(stage)
                    if batch := [waiting.popleft() for _ in range(min(room - len(running), len(waiting)))]:
                        keys = [(name, index) for index in batch]
                        for future in self._client.map(_run, batch, key=keys, run=stage.run, store=handle):
                            running.add(future)
                            future.add_done_callback(finished.put)
                    ready = _drain(finished)
                    outcomes = self._client.gather(ready)
                    for future in ready:
                        # At once: Dask redoes a part whose future is still held when its worker dies.
                        running.remove(future)
                        future.release()
                    for outcome in outcomes:
                        done(outcome)
            finally:
                for future in running:
                    future.release()

    def _room(self, stage: Stage) -> int:
        """How many parts to keep submitted for the workers that there are now."""
        threads = self._client.nthreads().values()
        # One in reserve for each thread hides the round trip, but only if all of a worker's threads have memory.
        return max(sum(2 * count if count <= stage.at_once else stage.at_once for count in threads), 1)

    def _check_workers(self, store: WorkStore, mark: str, workers: list[str]) -> None:
        # The standard library's function, since a worker without tilehdr could not load one of ours.
        versions = self._client.run(metadata.version, "tilehdr", workers=workers, on_error="return")
        for worker, version in versions.items():
            if version != release() and not isinstance(version, OSError):  # OSError: it has left
                has = f"tilehdr {version}" if isinstance(version, str) else "no tilehdr"
                raise TilehdrError(f"The worker {worker} has {has}, and this is {release()}. Install the same on both.")
        answers = self._client.run(_unreachable, store.location, store.run, mark, workers=workers, on_error="return")
        if problems := [f"The worker {worker} {why}." for worker, why in answers.items() if isinstance(why, str)]:
            raise TilehdrError("\n".join([*problems, _SHARE]))

    @contextmanager
    def _noticing_loss(self) -> Iterator[None]:
        again = "Finished parts are kept: run the same command again."
        try:
            yield
        except distributed.KilledWorker as error:
            raise TilehdrError(f"Workers keep dying in {error.task}. Give them more memory. {again}") from error
        except Exception as error:
            lost = isinstance(error, CancelledError | distributed.comm.CommClosedError)
            if lost or self._client.status != "running":
                raise TilehdrError(f"The connection to the scheduler was lost. {again}") from error
            raise


def _drain(finished: SimpleQueue[distributed.Future]) -> list[distributed.Future]:
    """Wait a while for one future, and take all that are ready."""
    try:
        return [finished.get(timeout=_LOOK_EVERY), *(finished.get() for _ in range(finished.qsize()))]
    except Empty:
        return []


def _same(store: WorkStore) -> WorkStore:
    return store


def _run(index: int, run: Part, store: WorkStore) -> Outcome:
    guard_stack_sampling()
    # A worker that joined after the start has not been checked.
    worker, label = distributed.get_worker().address, store.find("label", JobInfo)
    if label is None or label.release != release():
        problem = f"has tilehdr {release()}, not {label.release}" if label else f"cannot read {store.location}"
        raise TilehdrError(f"The worker {worker} {problem}. Stop it, and run this again.")
    if store.run not in _checked and (why := _look(store)):
        raise TilehdrError(f"The worker {worker} {why}. Stop it, and run this again.\n{_SHARE}")
    reuse_memory()
    try:
        return run_part(run, store, index)
    except TilehdrError as error:
        raise type(error)(f"On the worker {worker}: {error}") from error.__cause__


async def _unreachable(location: str, run: str, mark: str) -> str | None:
    """In a thread, so that the worker still answers the scheduler."""
    guard_stack_sampling()
    store = WorkStore(location)
    store.run = run
    return await asyncio.to_thread(_look, store, mark)


def _look(store: WorkStore, mark: str | None = None) -> str | None:
    """Why this worker cannot do the job, if it cannot."""
    try:
        if store.find("label", JobInfo) is None:
            return f"cannot see the work store {store.location}"
        places = store.reread("places", Places)
    except Exception as error:
        return f"cannot reach {store.location} ({error})"
    if places and (problem := places.problem(mark)):
        return problem
    _checked.add(store.run)
    return None
