"""Paths and URLs: naming them, comparing them, and telling that a file has changed."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from urllib.parse import urlsplit

from tilehdr.errors import InputError
from tilehdr.storage.sources import is_url, remote


def absolute(location: str | os.PathLike[str]) -> str:
    """Return a path or URL that means the same from any working folder."""
    text = os.fspath(location).removeprefix("file://")
    return text.rstrip("/") if is_url(text) else os.path.abspath(Path(text).expanduser())  # noqa: PTH100 (keeps links)


def holds_credentials(url: str) -> bool:
    return any(parts.password or parts.query for parts in map(urlsplit, url.split("::") if is_url(url) else ()))


def refuse_credentials(url: str) -> None:
    """A plan stores its URLs as they are, so they may hold no secret."""
    if holds_credentials(url):
        parts = next(parts for parts in map(urlsplit, url.split("::")) if parts.password or parts.query)
        raise InputError(
            f"The URL of {parts.scheme}://{parts.hostname}{parts.path} holds a password or a query, which would be "
            "stored in a plan or report. Give credentials in the storage's configuration or environment."
        )


def children(location: str) -> list[str]:
    """The names in a folder, or none if it does not exist."""
    try:
        if not is_url(location):
            return sorted(entry.name for entry in Path(location).iterdir())
        filesystem, path = remote(location)
        return sorted(entry.rstrip("/").rsplit("/", 1)[-1] for entry in filesystem.ls(path, detail=False))
    except (FileNotFoundError, NotADirectoryError):
        return []


def stamp(location: str) -> str | None:
    """A digest that changes with a file, or with any file in a folder. None if nothing is there. Reads no content."""
    if is_url(location):
        filesystem, path = remote(location)
        marks = ("size", "ETag", "etag", "LastModified", "mtime", "updated")
        entries = sorted(filesystem.find(path, detail=True).items())
        facts = [(name, *(str(entry.get(mark)) for mark in marks)) for name, entry in entries]
        return _digest(facts) if facts else None
    root = Path(location)
    if not root.exists():
        return None
    files = sorted(file for file in root.rglob("*") if file.is_file()) if root.is_dir() else [root]
    return _digest([(status.st_size, status.st_mtime_ns) for status in map(Path.stat, files)])


def refuse_changed(stamps: Mapping[str, str | None], sources: Iterable[str]) -> None:
    """Refuse to go on if one of these inputs is not what it was when its stamp was taken."""
    for source in sources:
        if stamps.get(source) and stamp(source) not in (stamps[source], None):
            raise InputError(f"{source} changed after the job was planned. Run the job again from its start.")


def identity(location: str) -> object:
    """Equal for two names of one file or folder, also through links and on a disk that ignores case."""
    if is_url(location) or not os.path.exists(location):  # noqa: PTH110 (never raises)
        return location
    status = Path(location).stat()
    return status.st_dev, status.st_ino or location


def refuse_clashes(sources: Sequence[str], targets: Sequence[str]) -> None:
    """No output may be an input, hold one, lie inside one, or be named twice."""
    identify = cache(identity)
    taken: dict[object, str] = {}
    holding: dict[object, str] = {}  # each folder above something that is taken
    for number, location in enumerate((*sources, *targets)):
        own, *above = _lineage(location, identify)
        other = holding.get(own) or next((taken[each] for each in (own, *above) if each in taken), None)
        if other and number >= len(sources):
            if other in sources:
                raise InputError(
                    f"{location} would replace the input {other}, which is never done. Choose another name."
                )
            raise InputError(f"{location} is named twice as an output. Give each output a name of its own.")
        taken[own] = location
        holding |= dict.fromkeys(above, location)


def _lineage(location: str, identify: Callable[[str], object]) -> list[object]:
    """The identity of a location, then of each folder above it."""
    if is_url(location):
        return [location.rsplit("/", levels)[0] for levels in range(location.count("/") - 1)] or [location]
    path = Path(location).resolve()
    return [identify(str(each)) for each in (path, *path.parents)]


def _digest(facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
