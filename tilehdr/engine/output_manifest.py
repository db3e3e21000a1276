"""Which outputs are a job's own, so that it may go on without --overwrite and still replaces no other file."""

from collections.abc import Callable
from dataclasses import dataclass

from tilehdr.errors import InputError
from tilehdr.settings import Settings, look_of
from tilehdr.storage.faults import retry
from tilehdr.storage.paths import stamp
from tilehdr.storage.sources import exists, is_url, join
from tilehdr.storage.work_folder import fingerprint
from tilehdr.storage.work_store import WorkStore
from tilehdr.writers.dng import is_foreign_dng
from tilehdr.writers.outputs import index_of


@dataclass(frozen=True)
class ManifestEntry:
    """That this job began to write an output and, once it has a stamp, finished."""

    stamp: str | None = None


def is_written(store: WorkStore, output: str, settings: Settings) -> bool:
    """Whether the file at `output` is this job's own, finished and with this look."""
    entry = store.reread(_name(output, settings), ManifestEntry)
    return entry is not None and entry.stamp is not None and _has_stamp(output, entry.stamp)


def refuse_existing(store: WorkStore, output: str, settings: Settings) -> None:
    """Refuse to replace what is at `output`, unless that is asked for or this job put it there."""
    if settings.overwrite or not retry(exists, output) or is_written(store, output, settings):
        return
    # On a disk an output appears whole, but an upload that was cut short leaves part of a folder.
    if not (is_url(output) and store.reread(_name(output, settings), ManifestEntry) == ManifestEntry()):
        raise exists_error(output)


def write_once(store: WorkStore, output: str, settings: Settings, write: Callable[[], None]) -> None:
    """Call `write`, unless this job has written `output` already."""
    if not is_written(store, output, settings):
        begin_output(store, output, settings)
        write()
        end_output(store, output, settings)


def begin_output(store: WorkStore, output: str, settings: Settings) -> None:
    """Record that what appears at `output` from now on is this job's."""
    # A job array may come here days after its plan was checked. A part that runs twice finds its own unfinished entry.
    if store.reread(_name(output, settings), ManifestEntry) != ManifestEntry():
        refuse_existing(store, output, settings)
        store.save(_name(output, settings), ManifestEntry())


def end_output(store: WorkStore, output: str, settings: Settings) -> None:
    store.save(_name(output, settings), ManifestEntry(_stamp(output)))


def _stamp(output: str) -> str | None:
    """A folder's is that of its index, which is written last. Its other files may be a million."""
    return retry(stamp, join(output, index) if (index := index_of(output)) else output)


def _has_stamp(output: str, recorded: str) -> bool:
    # The first release took a folder's stamp of all its files.
    return recorded == _stamp(output) or (index_of(output) is not None and recorded == retry(stamp, output))


def exists_error(output: str) -> InputError:
    if is_foreign_dng(output):  # as after `-o *.dng`
        return InputError(
            f"{output} exists already, and may be a camera's original. "
            "Check that -o is followed by the output's name; --overwrite would replace it."
        )
    return InputError(f"{output} exists already. Choose another name, or use --overwrite to replace it.")


def _name(output: str, settings: Settings) -> str:
    return f"outputs/{fingerprint(output, look_of(settings))}"
