"""Where things are: paths and URLs, and how to tell that a file has changed."""

import hashlib
import os
from pathlib import Path
from urllib.parse import urlsplit

from tilehdr.errors import InputError
from tilehdr.storage.remote import remote
from tilehdr.storage.sources import is_url


def absolute(location: str | os.PathLike[str]) -> str:
    """Return a path or URL that means the same from any working folder."""
    text = os.fspath(location).removeprefix("file://")
    return text.rstrip("/") if is_url(text) else os.path.abspath(Path(text).expanduser())  # noqa: PTH100 (keeps links)


def refuse_credentials(url: str) -> None:
    """A plan stores its URLs as they are, so they may hold no secret."""
    for parts in map(urlsplit, url.split("::") if is_url(url) else ()):
        if parts.password or parts.query:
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


def overlaps(first: str, second: str) -> bool:
    """Whether writing one could alter the other: they are the same, or one is inside the other."""
    if is_url(first) or is_url(second):
        return f"{first}/".startswith(f"{second}/") or f"{second}/".startswith(f"{first}/")
    one, other = Path(first).resolve(), Path(second).resolve()
    if one.exists() and other.exists() and one.samefile(other):
        return True
    return one.is_relative_to(other) or other.is_relative_to(one)


def _digest(facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
