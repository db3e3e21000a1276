"""A work folder holds one store for each job, named by its fingerprint. Nothing else in it is ever touched."""

import hashlib
import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from tilehdr.errors import InputError, ResourceError, TilehdrError
from tilehdr.serialise import to_plain
from tilehdr.storage.faults import is_disk_full, retry
from tilehdr.storage.paths import absolute, children, refuse_credentials
from tilehdr.storage.sources import is_url, join, parent
from tilehdr.storage.work_store import ARRAYS, RECORDS, JobInfo, WorkStore

_NAME = re.compile(r"tilehdr-[0-9a-f]{16}\.work")
_LOCK = "lock"


def fingerprint(*facts: object) -> str:
    """The name of the job that these facts describe.

    Fields at their defaults are left out, so that a release which adds a field still finds its predecessor's work.
    """
    return hashlib.sha256(json.dumps(to_plain(facts, defaults=False), sort_keys=True).encode()).hexdigest()[:16]


def random_fingerprint() -> str:
    """A fingerprint for work on arrays. Nothing tells whether one still holds what it did, so it is never continued."""
    return uuid.uuid4().hex[:16]


def store_location(work_dir: str | os.PathLike[str] | None, outputs: Sequence[str], shared: bool, name: str) -> str:
    """By default beside the output, since the system's temporary folder is often small, or wiped at a restart.

    `shared`: other processes have to reach it.
    """
    if work_dir:
        refuse_credentials(str(work_dir))
        folder = absolute(work_dir)
    elif outputs:
        folder = parent(outputs[0]) if shared or not is_url(outputs[0]) else str(Path.cwd())
    else:
        folder = tempfile.gettempdir()
    return join(folder, f"tilehdr-{name}.work")


def stores_in(folder: str) -> list[str]:
    return [join(folder, name) for name in retry(children, folder) if _NAME.fullmatch(name)]


def find_store(location: str) -> WorkStore:
    """Open the store at `location`, or the only one in that work folder."""
    location = absolute(location)
    found = stores_in(location) or [location]
    if len(found) > 1:
        raise InputError(f"{location} holds the work of {len(found)} jobs. Name one of them: {', '.join(found)}")
    store = WorkStore(found[0])
    if RECORDS not in retry(children, found[0]) or store.find("label", JobInfo) is None:
        raise InputError(
            f"{location} holds no planned job: it has finished, or was never planned. "
            "Plan one with --plan-only and --work-dir."
        )
    return store


@contextmanager
def holding(store: WorkStore, *, keep: bool = False, resumable: bool = True) -> Iterator[None]:
    """Hold a store for one run, and clear it afterwards. After a failure it stays, if a later run could continue it."""
    with reporting_full_disk(store), _exclusive(store):
        try:
            yield
        except BaseException:
            if not resumable and not keep:
                clear(store)
            raise
        if not keep:
            clear(store)


@contextmanager
def reporting_full_disk(store: WorkStore) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_disk_full(error) or store.location is None:
            raise
        raise ResourceError(
            f"The disk is full. Free some space and run the same command again: it continues from {store.location}."
        ) from error


@contextmanager
def _exclusive(store: WorkStore) -> Iterator[None]:
    """Keep other runs of the same job out. The system releases the lock when a process dies.

    Object storage has no locks. There, two runs write the same bytes, and one that finds work gone redoes it.
    """
    if store.location is None or is_url(store.location):
        yield
        return
    import filelock

    folder = Path(store.location)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / _LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise TilehdrError(f"Another run is doing this same job in {folder}. Wait for it, or stop it.") from None
    except OSError as error:
        if is_disk_full(error):
            raise
        raise InputError(f"{folder.parent} cannot hold the work: {error.strerror}. Give another --work-dir.") from error
    try:
        with lock:
            yield
    finally:
        if not (folder / RECORDS).exists():
            with suppress(OSError):  # Something that tilehdr did not make is in it.
                (folder / _LOCK).unlink(missing_ok=True)
                folder.rmdir()


def clear(store: WorkStore) -> None:
    """Delete a store's content. The records go last, so that a run that is killed here knows that it had finished."""
    if store.location is not None:
        retry(store.objects.discard_folder, ARRAYS)
        retry(store.objects.discard, ["zarr.json"])
        retry(store.objects.discard_folder, RECORDS)


def disk_of(path: str) -> tuple[int, int]:
    """The device that holds a path, or would hold it, and its free bytes."""
    folder = next(each for each in Path(path).parents if each.exists())
    return folder.stat().st_dev, shutil.disk_usage(folder).free


def used_space(location: str) -> int:
    return sum(file.stat().st_size for file in Path(location).rglob("*") if file.is_file())
