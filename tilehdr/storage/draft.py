"""An output that is a folder, while any number of processes fill it. Readers cannot open it until it is published."""

import logging
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path, PurePosixPath

from filelock import FileLock

from tilehdr.errors import TilehdrError
from tilehdr.storage.destination import (
    UNFINISHED,
    discard_folder,
    hidden_name,
    is_published,
    locate,
    make_parent,
    move,
    private_folder,
    reaching,
    read_file,
    request_each,
)
from tilehdr.storage.faults import DamagedError, rename
from tilehdr.storage.sources import is_url, join, parent

log = logging.getLogger(__name__)

Describing = Callable[[], Iterable[str]]  # gives the keys of the files by which readers open an output


class DiskDraft:
    """Grows as `new` in a folder on the output's disk, and is renamed."""

    def __init__(self, output: str, folder: Path) -> None:
        self._output, self._place = output, Path(locate(output)[1])
        self._folder, self._new, self._moving = folder, folder / "new", folder / "moving"

    def begin(self) -> None:
        self._moving.unlink(missing_ok=True)
        self._new.mkdir(parents=True, exist_ok=True)

    def is_begun(self) -> bool:
        """Whether what has been written is still there."""
        return self._new.exists() or self._is_moved()

    def write(self, key: str, data: bytes) -> None:
        """A file appears whole. `new` is never made again, so that a draft with holes cannot pass for a whole one."""
        temporary, file = self._folder / f"{uuid.uuid4().hex}.tmp", self._new / key
        try:
            temporary.write_bytes(data)
            if not file.parent.exists():
                for folder in reversed(PurePosixPath(key).parents[:-1]):
                    (self._new / folder).mkdir(exist_ok=True)
            rename(temporary, file)
        except FileNotFoundError:
            if not self._is_moved():
                raise DamagedError(f"the draft of {self._output} is missing") from None

    def publish(self, description: Mapping[str, bytes], keys: Iterable[str]) -> None:
        """Add the files by which readers open it, and put it in place of what is there. It may be repeated."""
        for key, data in description.items():
            self.write(key, data)
        with FileLock(self._folder / "moving.lock"):
            if not self._is_moved():
                if not self._new.exists():  # A twin of this part has published it, and cleared the drafts.
                    raise DamagedError(f"the draft of {self._output} is missing")
                self._moving.touch()
                move(self._new, self._place)
        log.debug("Wrote %s", self._output)

    def abandon(self) -> None:
        """Delete what no run will go on with."""
        shutil.rmtree(self._folder, ignore_errors=True)
        with suppress(OSError):
            self._folder.parent.rmdir()

    def _is_moved(self) -> bool:
        return self._moving.exists() and not self._new.exists() and self._place.exists()


_IN_PLACE, _OVER_UNFINISHED = b"in place", b"in place, over an unfinished one"
_BESIDE, _WITHDRAWN = b"beside the old one", b"moving over the old one"


class UrlDraft:
    """Object stores have no rename, but show each object whole. So it grows in its place, and gets its index last.

    If an output is there already, it grows beside that one, and is moved in once it is whole. The object `state` says
    which. Make a new instance for each part, since it reads that once.
    """

    def __init__(self, output: str, folder: str, index: str, describing: Describing) -> None:
        self._output, self._folder, self._index, self._describing = output, folder, index, describing
        self._files, self._place = locate(output)
        self._new, self._mark = f"{locate(folder)[1]}/new", UNFINISHED + folder.rsplit("/", 1)[-1].encode()

    @cached_property
    def _state(self) -> bytes:
        with reaching(self._output, TilehdrError):
            return read_file(f"{self._folder}/state")

    def replaces(self) -> bool:
        """Whether it has to be moved over a finished output, or would if it were begun."""
        return self._state in (_BESIDE, _WITHDRAWN) if self._state else is_published(self._output, self._index)

    def begin(self) -> None:
        with reaching(self._output, TilehdrError):
            if is_published(self._output, self._index):
                self._enter(_BESIDE)
            else:
                state = _OVER_UNFINISHED if self._files.exists(self._place) else _IN_PLACE
                self._mark_unfinished()
                self._enter(state)

    def is_begun(self) -> bool:
        if self._state in (b"", _BESIDE):
            return bool(self._state)
        index = read_file(f"{self._output}/{self._index}")
        return index == self._mark or not UNFINISHED.startswith(index[: len(UNFINISHED)])

    def write(self, key: str, data: bytes) -> None:
        if not self._state:
            raise DamagedError(f"the draft of {self._output} is missing")
        self._put(f"{self._new if self._state == _BESIDE else self._place}/{key}", data)

    def withdraw(self) -> None:
        """Take from the old output, if there is one, the files by which readers open it."""
        if self._state == _BESIDE:
            self._mark_unfinished()
            self._enter(_WITHDRAWN)

    def move(self, keys: Iterable[str]) -> None:
        """After `withdraw`, have the server move these files into place, if they are not there yet."""

        def move_one(key: str) -> None:
            with suppress(FileNotFoundError):
                make_parent(self._files, f"{self._place}/{key}")
                self._files.cp_file(f"{self._new}/{key}", f"{self._place}/{key}")
                self._files.rm_file(f"{self._new}/{key}")

        if self._state == _WITHDRAWN:
            with reaching(self._output, TilehdrError):
                request_each(self._files, move_one, keys)

    def publish(self, description: Mapping[str, bytes], keys: Iterable[str]) -> None:
        """`keys` are those of all its other files. It may be repeated."""
        self.withdraw()
        if self._state in (_WITHDRAWN, _OVER_UNFINISHED):
            self.move(self._keys(self._new))
            found = self._keys(self._place) - {self._index, *description}
            if lost := (own := set(keys)) - found:
                discard_folder(self._folder)
                raise DamagedError(f"{min(lost)} of {self._output} is missing")
            self._remove(f"{self._place}/{key}" for key in found - own)
        for key in sorted(description, key=lambda key: key == self._index):
            self.write(key, description[key])
        log.debug("Wrote %s", self._output)

    def abandon(self) -> None:
        """Delete what no run will go on with."""
        if read_file(f"{self._output}/{self._index}") == self._mark:
            discard_folder(self._output)
        discard_folder(self._folder)

    def _mark_unfinished(self) -> None:
        self._put(f"{self._place}/{self._index}", self._mark)
        self._remove(f"{self._place}/{key}" for key in self._describing() if key != self._index)

    def _enter(self, state: bytes) -> None:
        self._put(f"{locate(self._folder)[1]}/state", state)
        self._state = state

    def _keys(self, place: str) -> set[str]:
        with reaching(self._output, TilehdrError):
            return {name[len(place) + 1 :] for name in self._files.find(place)}

    def _put(self, place: str, data: bytes) -> None:
        with reaching(self._output, TilehdrError):
            make_parent(self._files, place)
            self._files.pipe_file(place, bytes(data))

    def _remove(self, places: Iterable[str]) -> None:
        def remove(place: str) -> None:
            with suppress(FileNotFoundError):
                self._files.rm_file(place)

        with reaching(self._output, TilehdrError):
            request_each(self._files, remove, places)


Draft = DiskDraft | UrlDraft


def open_draft(output: str, name: str, index: str, describing: Describing) -> Draft:
    """The draft of this name. `index` is the key of the file that is written last."""
    folder = join(_drafts_of(output), name)
    return UrlDraft(output, folder, index, describing) if is_url(output) else DiskDraft(output, Path(folder))


@contextmanager
def private_draft(output: str, index: str, describing: Describing) -> Iterator[Draft]:
    """A draft, begun, that no later run goes on with. It is deleted on the way out."""
    if is_url(output):
        uploaded = UrlDraft(output, join(_drafts_of(output), uuid.uuid4().hex[:16]), index, describing)
        try:
            uploaded.begin()
            yield uploaded
        except BaseException:
            with suppress(Exception):  # The storage may be what failed.
                uploaded.abandon()
            raise
    else:
        with private_folder(output) as folder:
            (draft := DiskDraft(output, folder)).begin()
            yield draft
    discard_drafts(output)


def discard_drafts(output: str) -> None:
    """Once an output is published, delete what is left of every draft of it, whichever run began that."""
    if is_url(output):
        discard_folder(_drafts_of(output))
        return
    for new in Path(_drafts_of(output)).glob("*/new"):
        with suppress(OSError):  # First, so that a run that is still filling it cannot publish what is left.
            new.rename(new.with_name(f"old-{uuid.uuid4().hex}"))
    shutil.rmtree(_drafts_of(output), ignore_errors=True)


def _drafts_of(output: str) -> str:
    return join(parent(output if is_url(output) else locate(output)[1]), f"{hidden_name(output)}.drafts")
