"""A job is a list of stages, and a stage is a number of parts. Whoever runs them, they run through `attempt`."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass

from tilehdr.engine.heap import sweep
from tilehdr.engine.threads import one_thread
from tilehdr.errors import ResourceError
from tilehdr.storage.faults import DamagedError, is_disk_full, retry
from tilehdr.storage.work_store import WorkStore

# A module-level function that does one part and may return warnings. It must be safe to run twice, even at once.
Part = Callable[[WorkStore, int], Sequence[str] | None]

# A long part may tell this how far it is, from 0 to 1. It is heard only when the part runs in the caller's thread.
part_progress: ContextVar[Callable[[float], None]] = ContextVar("part_progress", default=lambda fraction: None)


@dataclass(frozen=True)
class Stage:
    name: str
    parts: int
    run: Part
    missing: Callable[[], Sequence[int]]  # reads from the store which parts are not done
    at_once: int = 1  # how many parts fit into one process's memory together
    seconds: float = 1.0  # a rough time for all the parts on one core


@dataclass(frozen=True)
class Outcome:
    warnings: Sequence[str] = ()
    damage: str | None = None  # why the part has to wait for an earlier stage to be mended


def attempt(run: Part, store: WorkStore, index: int) -> Outcome:
    """Run one part, waiting out passing errors of storage."""
    sweep()
    try:
        with one_thread():
            warnings = retry(run, store, index)
    except DamagedError as error:
        return Outcome(damage=str(error))
    except Exception as error:
        if not is_disk_full(error) or store.location is None:
            raise
        raise ResourceError(
            f"The disk is full. Free some space and run the same command again: it continues from {store.location}."
        ) from error
    return Outcome(warnings or ())
