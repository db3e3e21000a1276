"""Putting an output in its place whole or not at all, on a disk or at an fsspec URL."""

import errno
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from tilehdr.errors import InputError, ResourceError, TilehdrError
from tilehdr.storage.remote import DISK_FULL, remote
from tilehdr.storage.sources import base_name, is_url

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
        if index is None:
            if files.isdir(place):
                raise InputError(f"{path} is a folder. Give the output another name.")
        elif files.isfile(place) or (files.isdir(place) and files.ls(place) and not _is_ours(files, place, index)):
            raise InputError(f"{path} exists and tilehdr did not write it. Move it, or give the output another name.")


def _is_ours(files: Any, folder: str, index: str) -> bool:
    return files.isfile(f"{folder}/{index}") and b"tilehdr" in files.cat_file(f"{folder}/{index}")


@contextmanager
def staged(path: str | os.PathLike[str], index: str | None = None) -> Iterator[Path]:
    """Yield a local path to write. If all goes well, the file or folder there then replaces `path`.

    Its parent folder is private, and may hold scratch files.
    """
    path = os.fspath(path)
    check_destination(path, index)
    files, place = _locate(path)
    with _writing(path):
        folder = Path(tempfile.gettempdir()) if is_url(path) else Path(place).parent
        folder.mkdir(parents=True, exist_ok=True)
        with _private_folder(folder, path if is_url(path) else base_name(place)) as private:
            draft = private / f"new{Path(place).suffix}"
            yield draft
            if is_url(path):
                with _reaching(path, TilehdrError):
                    _upload(draft, files, place, index)
            else:
                _move(draft, Path(place))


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
        if errno.errorcode.get(error.errno or 0) in DISK_FULL:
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
    old = place.rename(draft.with_name("old"))
    try:
        draft.rename(place)
    except BaseException:
        old.rename(place)
        raise


def _upload(draft: Path, files: Any, place: str, index: str | None) -> None:
    """Object stores have no rename, but show each object whole. So a folder has no index until all else is there."""
    if index is None:
        files.makedirs(place.rpartition("/")[0], exist_ok=True)
        files.put_file(str(draft), place)
        return
    files.makedirs(place, exist_ok=True)
    files.pipe_file(f"{place}/{index}", b"tilehdr has not finished writing this output.\n")
    for stale in files.find(place):
        if stale.lstrip("/") != f"{place}/{index}".lstrip("/"):
            files.rm_file(stale)
    for folder, _, names in os.walk(draft):
        target = (Path(place) / Path(folder).relative_to(draft)).as_posix()
        names = [name for name in names if Path(folder, name) != draft / index]
        files.makedirs(target, exist_ok=True)
        if names:
            files.put([str(Path(folder, name)) for name in names], [f"{target}/{name}" for name in names])
    files.put_file(str(draft / index), f"{place}/{index}")
