"""The clear stage: deleting the arrays of a large store, which would take one process minutes."""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from tilehdr.engine.stage import Stage
from tilehdr.storage.paths import children
from tilehdr.storage.sources import join
from tilehdr.storage.work_store import ARRAYS, WorkStore

CLEAR = "clear"
_BYTES_A_PART = 2 * 10**9
_THREADS = 4
_DEEPEST = 6  # folders


@dataclass(frozen=True)
class Clearing:
    parts: int


def plan_clearing(store: WorkStore, size: int) -> None:
    """Give a store of this many bytes the stage, if it is worth it."""
    if size >= 2 * _BYTES_A_PART and store.find("clearing", Clearing) is None:
        store.save("clearing", Clearing(size // _BYTES_A_PART))


def clear_stage(store: WorkStore) -> Stage | None:
    """Its parts may run only once the job's last stage is done. What they leave goes with the rest of the store."""
    if (clearing := store.find("clearing", Clearing)) is None:
        return None
    return Stage(CLEAR, clearing.parts, clear_part, partial(_missing, store, clearing.parts), _THREADS)


def clear_part(store: WorkStore, part: int) -> None:
    if clearing := store.reread("clearing", Clearing):  # or the job is over
        for key in _branches(store, ARRAYS):
            if zlib.crc32(key.encode()) % clearing.parts == part:
                with suppress(FileNotFoundError):  # A twin may have been quicker.
                    try:
                        store.objects.discard_folder(key)
                    except ValueError:  # zarr's word for a file
                        store.objects.discard([key])
        store.save(f"{CLEAR}/{part}", True)


def _missing(store: WorkStore, parts: int) -> list[int]:
    done = store.recorded(CLEAR)
    return [part for part in range(parts) if str(part) not in done]


def _branches(store: WorkStore, folder: str) -> Iterator[str]:
    """Frames, rows of chunks, the chunks of a first row, and the pieces of each part of an export.

    The name alone decides, not what lies beside it: other parts are deleting that, and all must cut the tree alike.
    """
    path = join(str(store.location), folder)
    # Object stores list a file as its own child, without end.
    names = [name for name in children(path) if "." not in name] if folder.count("/") < _DEEPEST else []
    for name in names:
        # In a chunk's key, 0 may be an axis that is not cut at all.
        if name.isdecimal() and (name != "0" or "/c/" not in f"{folder}/"):
            yield f"{folder}/{name}"
        else:
            yield from _branches(store, f"{folder}/{name}")
