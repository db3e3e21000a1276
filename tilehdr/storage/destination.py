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
from tilehdr.storage.faults import causes, is_disk_full, rename, retry
from tilehdr.storage.sources import base_name, is_url, remote

log = logging.getLogger(__name__)

UNFINISHED = b"tilehdr has not finished writing this output.\n"  # begins a folder's index until all else is there
REQUESTS = 16  # to object storage at once
_TIME_TO_LOCK = 2  # seconds in which the owner of a new, empty folder may still be about to lock it


def check_destination(path: str, index: str | None = None) -> None:
    """Refuse a place that cannot be written, or where writing would destroy what tilehdr did not make.

    `index` is given for an output that is a folder: the file in it by which readers open it.
    """
    if not is_url(path):
        folder = next(parent for parent in Path(locate(path)[1]).parents if os.path.lexists(parent))
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{path}: {folder} is not a folder that you may write in. Choose another place.")
    with reaching(path, InputError):
        retry(_check_place, path, index)


def _check_place(path: str, index: str | None) -> None:
    """Asks about the place alone, since keys may be limited to a part of their bucket."""
    files, place = locate(path)
    try:
        is_folder = files.info(place)["type"] == "directory"
    except FileNotFoundError as error:
        if any("NoSuchBucket" in str(cause) for cause in causes(error.__cause__)):
            raise InputError(f"{path}: there is no bucket {place.partition('/')[0]}. Check its name.") from None
        return
    if not index and is_folder:
        raise InputError(f"{path} is a folder. Give the output another name.")
    if index and not (is_folder and (b"tilehdr" in read_file(f"{path}/{index}") or not files.ls(place))):
        raise InputError(f"{path} exists and tilehdr did not write it. Move it, or give the output another name.")


def read_file(path: str) -> bytes:
    """Empty if there is none."""
    files, place = locate(path)
    try:
        return files.cat_file(place)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return b""


def is_published(path: str, index: str | None = None) -> bool:
    """Whether something is at `path` that is not an upload which was cut short."""
    files, place = locate(path)
    return files.exists(place) and not (index and read_file(f"{path}/{index}").startswith(UNFINISHED))


@contextmanager
def staged(path: str | os.PathLike[str], index: str | None = None) -> Iterator[Path]:
    """Yield a local path to write. If all goes well, the file or folder there then replaces `path`.

    Its parent folder is private, and may hold scratch files.
    """
    path = os.fspath(path)
    check_destination(path, index)
    with reporting_errors(path), private_folder(path) as private:
        draft = private / f"new{Path(locate(path)[1]).suffix}"
        yield draft
        publish(str(draft), path, index)


def publish(draft: str, path: str, index: str | None = None) -> None:
    """Put a finished file or folder at `path`, in place of what is there. After a failure it can be tried again.

    The draft lies in a folder that the caller then deletes: on the same disk as `path`, or anywhere for a URL.
    """
    if is_url(path):
        with reaching(path, TilehdrError):
            _upload(draft, path, index)
    else:
        move(Path(draft), Path(locate(path)[1]))
    log.debug("Wrote %s", path)


def discard_folder(folder: str) -> None:
    if is_url(folder):
        files, place = remote(folder)
        request_each(files, files.rm_file, files.find(place))
    elif Path(folder).exists():
        shutil.rmtree(folder)


def locate(path: str) -> tuple[Any, str]:
    import fsspec

    if not is_url(path):
        return fsspec.filesystem("file"), os.path.abspath(path)  # noqa: PTH100 - Path.resolve would follow links
    files, place = remote(path)
    return files, place.rstrip("/")


@contextmanager
def reporting_errors(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if is_disk_full(error):
            raise ResourceError(f"{path}: the disk is full. Free some space and run the command again.") from error
        raise TilehdrError(f"{path} could not be written ({error}). Check the place and try again.") from error


@contextmanager
def reaching(path: str, kind: type[TilehdrError]) -> Iterator[None]:
    try:
        yield
    except TilehdrError:
        raise
    except Exception as error:  # Each kind of storage has exceptions of its own.
        raise kind(f"{path} cannot be written ({error}). Check the name, the address and credentials.") from error


def hidden_name(path: str) -> str:
    """How the names of the folders begin in which an output is drafted."""
    name = path if is_url(path) else base_name(locate(path)[1])
    return f".tilehdr-{hashlib.sha256(os.fsencode(name)).hexdigest()[:12]}"


@contextmanager
def private_folder(path: str) -> Iterator[Path]:
    """A hidden local folder, locked while in use, so that the next writer of `path` can tell what a killed one left."""
    parent, prefix = Path(tempfile.gettempdir()) if is_url(path) else Path(locate(path)[1]).parent, hidden_name(path)
    parent.mkdir(parents=True, exist_ok=True)
    for other in parent.glob(f"{prefix}-*.partial"):
        with suppress(Timeout, OSError):
            if any(other.glob("new*")) or time.time() - other.stat().st_mtime > _TIME_TO_LOCK:
                with FileLock(other / "lock", timeout=0):
                    pass
                shutil.rmtree(other)
    folder = parent / f"{prefix}-{uuid.uuid4().hex[:12]}.partial"
    # On Windows, what is made in an owner-only folder keeps that access list when it is moved out.
    folder.mkdir(0o700 if is_url(path) else 0o777)
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        stack.enter_context(FileLock(folder / "lock"))
        yield folder


def move(draft: Path, place: Path) -> None:
    """Rename a file or folder on one disk. A folder that was at `place` is left beside where the draft was."""
    if draft.is_file():
        with draft.open("r+b") as file:
            os.fsync(file.fileno())  # or a power cut could leave the name without the content
    try:
        if not place.is_dir():
            rename(draft, place)
            return
        rename(place, old := draft.with_name(f"old-{uuid.uuid4().hex}"))
        try:
            rename(draft, place)
        except BaseException:
            rename(old, place)
            raise
    except PermissionError as error:
        raise TilehdrError(
            f"{place} cannot be replaced ({error.strerror}). Close the program that has it open, and try again."
        ) from None


def _upload(draft: str, path: str, index: str | None) -> None:
    """Object stores have no rename, but show each object whole. So a folder has no index until all else is there."""
    (files, place), (sources, root) = locate(path), locate(draft)
    send = files.cp_file if is_url(draft) else files.put_file
    if index is None:
        make_parent(files, place)
        send(root, place)
        return
    keys = [name[len(root) + 1 :] for name in sources.find(root)]
    make_parent(files, f"{place}/{index}")
    files.pipe_file(f"{place}/{index}", UNFINISHED)
    request_each(files, files.rm_file, (old for old in files.find(place) if not old.endswith(f"{place}/{index}")))
    for key in keys:
        make_parent(files, f"{place}/{key}")
    request_each(files, lambda key: send(f"{root}/{key}", f"{place}/{key}"), (key for key in keys if key != index))
    send(f"{root}/{index}", f"{place}/{index}")


def make_parent(files: Any, place: str) -> None:
    """Object stores need no folders, and s3fs would try to make a bucket that it may not ask about."""
    if not files.async_impl:
        files.makedirs(place.rpartition("/")[0], exist_ok=True)


def request_each(files: Any, request: Callable[[str], object], names: Iterable[str]) -> None:
    """fsspec's own calls for many files would take brackets in a name for a pattern."""
    with ThreadPoolExecutor(REQUESTS if files.async_impl else 1) as pool:
        list(pool.map(request, names))
