"""Opening what the user named, a path or an fsspec URL, and saying why when that fails."""

import errno
import glob
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from tilehdr.errors import InputError, TilehdrError, install_extra

_REMOTE_BLOCK = 2**18  # a header takes one or two requests, and a tile drags little else along
_SYSTEM_FOLDERS = ("lost+found", "System Volume Information", "$RECYCLE.BIN")  # which users may not list


def is_url(source: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+(://|::)", source) is not None


def is_web(source: str) -> bool:
    return source.startswith(("http:", "https:"))


def base_name(source: str) -> str:
    return re.split(r"[/\\]", source.rstrip("/\\"))[-1]


@contextmanager
def reading(source: str) -> Iterator[None]:
    """Turn whatever a file system or a decoder raises into one message about `source`."""
    try:
        yield
    except (TilehdrError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{source}: no such file. Check the name and the folder.") from error
    except PermissionError as error:
        raise InputError(f"{source}: permission denied. Check that you may read it.") from error
    except Exception as error:  # Decoders raise every kind of exception on damaged data.
        # EINVAL is a seek to an offset that makes no sense, and so the file's fault.
        from_system = getattr(error, "errno", None) not in (None, errno.EINVAL)
        if from_system or isinstance(error, ConnectionError | TimeoutError):
            raise InputError(f"{source}: cannot be read ({error}). Check the disk or the connection.") from error
        cause = error.args[0].decode(errors="replace") if error.args and isinstance(error.args[0], bytes) else error
        raise damaged(source, str(cause)[:200] or type(error).__name__) from error


def damaged(source: str, cause: str) -> InputError:
    return InputError(f"{source}: the file is damaged or incomplete ({cause}). Copy or export it again.")


def remote(url: str) -> tuple[Any, str]:
    """A URL's file system and path. It remembers no listing, since other processes write there too."""
    import fsspec

    try:
        return fsspec.url_to_fs(url, use_listings_cache=False)
    except ImportError as error:
        is_extra = url.startswith(("s3", "http"))  # s3fs brings the HTTP client too
        remedy = install_extra("s3") if is_extra else f"{str(error).rstrip('.')}."
        raise InputError(f"{url}: this kind of URL needs a package that is not installed. {remedy}") from error
    except ValueError as error:
        raise InputError(f"{url}: cannot be reached ({error}). Check the address.") from error


@contextmanager
def _reaching(url: str) -> Iterator[tuple[Any, str]]:
    """The file system of a URL and the path within it. A failure here is the connection's, not the file's."""
    try:
        yield remote(url)
    except (FileNotFoundError, PermissionError, InputError):
        raise
    except Exception as error:
        raise InputError(f"{url}: cannot be reached ({error}). Check the address and your credentials.") from error


def open_source(source: str) -> BinaryIO:
    """Open a file for reading at any offset."""
    if not source:
        raise InputError("A file's name is empty. Give its path.")
    with reading(source):
        if not is_url(source):
            if Path(source).exists() and not Path(source).is_file():
                raise InputError(f"{source}: not a file. Name the frames, or use `tilehdr batch` for a folder.")
            return Path(source).open("rb")
        with _reaching(source) as (files, path):
            return files.open(path, "rb", block_size=_REMOTE_BLOCK)


def size_of(file: BinaryIO) -> int:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    return size


def exists(source: str) -> bool:
    with reading(source):
        if not is_url(source):
            return os.path.exists(source)  # noqa: PTH110 - unlike Path.exists, never raises on a name too long
        with _reaching(source) as (files, path):
            return files.exists(path)


def is_zarr(source: str) -> bool:
    marks = ("zarr.json", ".zarray", ".zgroup")
    if not is_url(source):
        return any(exists(join(source, mark)) for mark in marks)
    if is_web(source) and "?" in source:  # A mark would only lengthen the query, and the file itself would answer.
        return False
    with reading(source), _reaching(source) as (files, path):
        return any(files.exists(f"{path.rstrip('/')}/{mark}") for mark in marks)


def join(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name}" if is_url(folder) else str(Path(folder, name))


def parent(source: str) -> str:
    return source.rsplit("/", 1)[0] if is_url(source) else str(Path(source).parent)


def natural_order(source: str) -> list[int | str]:
    """A sort key that puts frame_2 before frame_10."""
    return [int(part) if index % 2 else part.casefold() for index, part in enumerate(re.split(r"(\d+)", source))]


def names_below(folder: str) -> list[str]:
    """The relative paths of the files in a folder and below it, in natural order, without hidden ones."""
    with reading(folder):
        if is_url(folder):
            with _reaching(folder) as (files, root):
                names = [path[len(root) :].lstrip("/") for path in files.find(root)]
        else:
            names = [path.relative_to(folder).as_posix() for path in _files_below(folder)]
    return sorted((name for name in names if "/." not in f"/{name}"), key=natural_order)


def _files_below(folder: str) -> Iterator[Path]:
    """Links to folders are followed, and each folder is entered once."""
    entered = set()
    for place, folders, names in os.walk(folder, followlinks=True, onerror=_refuse_folder):
        if (real := Path(place).resolve()) in entered:
            folders.clear()
            continue
        entered.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name not in _SYSTEM_FOLDERS)
        yield from (path for name in names if (path := Path(place, name)).is_file())


def _refuse_folder(error: OSError) -> None:
    """A folder that cannot be listed may hold frames, so it is not passed over."""
    with reading(error.filename):
        raise error


def match_wildcards(source: str) -> list[str]:
    """Expand what the shell did not. A name that exists is never a pattern."""
    if not re.search(r"[*?[]", source) or is_web(source) or exists(source):
        return [source]
    # Brackets are more often part of a folder's name than a set of characters.
    for pattern in (source.replace("[", "[[]"), source):
        if is_url(source):
            with reading(source), _reaching(pattern) as (files, path):
                found = [files.unstrip_protocol(match) for match in files.glob(path)]
        else:
            found = glob.glob(pattern)  # noqa: PTH207 - Path.glob takes no absolute pattern
        if found := [match for match in found if not base_name(match).startswith("._")]:
            return sorted(found, key=natural_order)
    raise InputError(f"{source}: no such file, and none matches it as a pattern. Check the name and the folder.")
