"""Putting an output in its place whole or not at all, on a disk or at an fsspec URL."""

import hashlib
import logging
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from tilehdr.errors import InputError, ResourceError, TilehdrError
from tilehdr.storage.faults import is_disk_full
from tilehdr.storage.sources import base_name, is_url, remote

log = logging.getLogger(__name__)

_UNFINISHED = b"tilehdr has not finished writing this output.\n"  # a folder's index, while it is uploaded
_REQUESTS = 16  # to object storage at once
_TIME_TO_LOCK = 2  # seconds in which the owner of a new, empty folder may still be about to lock it


def check_destination(path: str, index: str | None = None) -> None:
    """Refuse a place that cannot be written, or where writing would destroy what tilehdr did not make.

    `index` is given for an output that is a folder: the file in it by which readers open it.
    """
    files, place = _locate(path)
    if not is_url(path):
        folder = next(parent for parent in Path(place).parents if os.path.lexists(parent))
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{path}: {folder} is not a folder that you may write in. Choose another place.")
    with _reaching(path, InputError):
        bucket = place.partition("/")[0]
        if is_url(path) and bucket and not files.exists(bucket):
            raise InputError(f"{path}: there is no bucket {bucket} that you may use. Check the name and credentials.")
        if not index and files.isdir(place):
            raise InputError(f"{path} is a folder. Give the output another name.")
        if index and files.exists(place) and files.ls(place) and b"tilehdr" not in _read(files, f"{place}/{index}"):
            raise InputError(f"{path} exists and tilehdr did not write it. Move it, or give the output another name.")


def _read(files: Any, file: str) -> bytes:
    return files.cat_file(file) if files.isfile(file) else b""


def is_published(path: str, index: str | None = None) -> bool:
    """Whether something is at `path` that is not an upload which was cut short."""
    files, place = _locate(path)
    return files.exists(place) and not (index and _read(files, f"{place}/{index}") == _UNFINISHED)


@contextmanager
def staged(path: str | os.PathLike[str], index: str | None = None) -> Iterator[Path]:
    """Yield a local path to write. If all goes well, the file or folder there then replaces `path`.

    Its parent folder is private, and may hold scratch files.
    """
    path = os.fspath(path)
    check_destination(path, index)
    _, place = _locate(path)
    with _writing(path):
        folder = Path(tempfile.gettempdir()) if is_url(path) else Path(place).parent
        folder.mkdir(parents=True, exist_ok=True)
        with _private_folder(folder, path if is_url(path) else base_name(place)) as private:
            draft = private / f"new{Path(place).suffix}"
            yield draft
            publish(str(draft), path, index)


def publish(draft: str, path: str, index: str | None = None) -> None:
    """Put a finished file or folder at `path`, in place of what is there. After a failure it can be tried again.

    The draft lies in a folder that the caller then deletes: on the same disk as `path`, or anywhere for a URL.
    """
    if is_url(path):
        with _reaching(path, TilehdrError):
            _upload(draft, path, index)
    else:
        _move(Path(draft), Path(_locate(path)[1]))
    log.debug("Wrote %s", path)


def discard_folder(folder: str) -> None:
    if is_url(folder):
        files, place = remote(folder)
        _for_each(files, files.rm_file, files.find(place))
    elif Path(folder).exists():
        shutil.rmtree(folder)


def _locate(path: str) -> tuple[Any, str]:
    import fsspec

    if not is_url(path):
        return fsspec.filesystem("file"), os.path.abspath(path)  # noqa: PTH100 - Path.resolve would follow links
    files, place = remote(path)
    return files, place.rstrip("/")


@contextmanager
def _writing(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if is_disk_full(error):
            raise ResourceError(f"{path}: the disk is full. Free some space and run the command again.") from error
        raise TilehdrError(f"{path} could not be written ({error}). Check the place and try again.") from error


@contextmanager
def _reaching(path: str, kind: type[TilehdrError]) -> Iterator[None]:
    try:
        yield
    except TilehdrError:
        raise
    except Exception as error:  # Each kind of storage has exceptions of its own.
        raise kind(f"{path} cannot be written ({error}). Check the name, the address and credentials.") from error


@contextmanager
def _private_folder(parent: Path, name: str) -> Iterator[Path]:
    """A hidden folder, locked while in use, so that the next writer of `name` can tell what a killed one left."""
    prefix = f".tilehdr-{hashlib.sha256(os.fsencode(name)).hexdigest()[:12]}-"
    for other in parent.glob(f"{prefix}*.partial"):
        with suppress(Timeout, OSError):
            if any(other.glob("new*")) or time.time() - other.stat().st_mtime > _TIME_TO_LOCK:
                with FileLock(other / "lock", timeout=0):
                    pass
                shutil.rmtree(other)
    folder = Path(tempfile.mkdtemp(".partial", prefix, parent))
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        stack.enter_context(FileLock(folder / "lock"))
        yield folder


def _move(draft: Path, place: Path) -> None:
    if draft.is_file():
        with draft.open("r+b") as file:
            os.fsync(file.fileno())  # or a power cut could leave the name without the content
    if not place.is_dir():
        draft.replace(place)
        return
    old = place.rename(draft.with_name(f"old-{uuid.uuid4().hex}"))
    try:
        draft.rename(place)
    except BaseException:
        old.rename(place)
        raise


def _upload(draft: str, path: str, index: str | None) -> None:
    """Object stores have no rename, but show each object whole. So a folder has no index until all else is there."""
    (files, place), (sources, root) = _locate(path), _locate(draft)
    send = files.cp_file if is_url(draft) else files.put_file
    if index is None:
        files.makedirs(place.rpartition("/")[0], exist_ok=True)
        send(root, place)
        return
    keys = [name[len(root) + 1 :] for name in sources.find(root)]
    files.makedirs(place, exist_ok=True)
    files.pipe_file(f"{place}/{index}", _UNFINISHED)
    _for_each(files, files.rm_file, (old for old in files.find(place) if not old.endswith(f"{place}/{index}")))
    for folder in {f"{place}/{key}".rpartition("/")[0] for key in keys if not files.async_impl}:
        files.makedirs(folder, exist_ok=True)
    _for_each(files, lambda key: send(f"{root}/{key}", f"{place}/{key}"), (key for key in keys if key != index))
    send(f"{root}/{index}", f"{place}/{index}")


def _for_each(files: Any, request: Callable[[str], object], names: Iterable[str]) -> None:
    """fsspec's own calls for many files would take brackets in a name for a pattern."""
    with ThreadPoolExecutor(_REQUESTS if files.async_impl else 1) as pool:
        list(pool.map(request, names))
