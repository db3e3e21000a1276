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
        for folder in _numbered_folders(store, ARRAYS):
            if zlib.crc32(folder.encode()) % clearing.parts == part:
                # A twin may have been quicker. zarr raises ValueError for a file, as the last row's chunks are.
                with suppress(FileNotFoundError, ValueError):
                    store.objects.discard_folder(folder)
        store.save(f"{CLEAR}/{part}", True)


def _missing(store: WorkStore, parts: int) -> list[int]:
    done = store.recorded(CLEAR)
    return [part for part in range(parts) if str(part) not in done]


def _numbered_folders(store: WorkStore, folder: str) -> Iterator[str]:
    """Rows of chunks, and the pieces of each part of an export: the first places where the tree branches by number."""
    path = join(str(store.location), folder)
    # Object stores list a file as its own child, without end.
    names = [name for name in children(path) if "." not in name] if folder.count("/") < _DEEPEST else []
    for name in names:
        if name.isdecimal() and len(names) > 1:
            yield f"{folder}/{name}"
        else:
            yield from _numbered_folders(store, f"{folder}/{name}")
