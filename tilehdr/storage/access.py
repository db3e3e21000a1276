"""Whether a process can reach all that a job reads and writes."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tilehdr.storage.destination import locate, make_parent
from tilehdr.storage.faults import retry
from tilehdr.storage.sources import exists, is_url, join, parent

_SAMPLED = 16  # inputs, beside one in each folder


@dataclass(frozen=True)
class Places:
    files: tuple[str, ...]  # to read
    folders: tuple[str, ...]  # to write in

    @classmethod
    def of(cls, inputs: Sequence[str], outputs: Sequence[str], store: str | None) -> "Places":
        one_a_folder = {parent(file): file for file in reversed(inputs)}.values()
        files = {*one_a_folder, *inputs[:: len(inputs) // _SAMPLED + 1]}
        return cls(tuple(sorted(files)), tuple(sorted({*map(parent, outputs), *filter(None, [store])})))

    @contextmanager
    def marked(self) -> Iterator[str]:
        """Put a file in each folder on a disk, and yield its name: another machine may have its own of that path."""
        name = _probe_name()
        with ExitStack() as stack:
            for folder in self.folders:
                if not is_url(folder):
                    Path(folder, name).touch()
                    stack.callback(Path(folder, name).unlink)
            yield name

    def problem(self, mark: str | None = None) -> str | None:
        """Why this process cannot do the job, if it cannot. `mark` is what `marked` gave."""
        place, verb = "", "reach"
        try:
            for place in self.files:
                if not retry(exists, place):
                    return f"cannot see {place}"
            verb = "write in"
            for place in self.folders:
                if not is_url(place) and not exists(place):
                    return f"cannot see {place}"
                retry(_write_in, place)
                # After the writing, which has a network disk list the folder afresh.
                if mark and not is_url(place) and not exists(join(place, mark)):
                    return f"has a folder of its own at {place}"
        except Exception as error:  # Each kind of storage has exceptions of its own.
            return f"cannot {verb} {place} ({error})"
        return None


def _write_in(folder: str) -> None:
    files, place = locate(join(folder, _probe_name()))
    if is_url(folder):
        make_parent(files, place)
    files.pipe_file(place, b"")
    with suppress(PermissionError):  # A single file needs no right to delete.
        files.rm_file(place)


def _probe_name() -> str:
    return f".tilehdr-{uuid.uuid4().hex[:12]}.probe"
