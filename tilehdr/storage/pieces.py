"""What the parts of one step of an export leave for later steps: small files of bytes."""

import tempfile
import threading
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

from isal import isal_zlib

from tilehdr.storage.faults import DamagedError
from tilehdr.storage.sources import is_url
from tilehdr.storage.work_store import ARRAYS, RECORDS, WorkStore

SPOOL_BYTES = 48 * 2**20  # that a `Spool` keeps in memory
_FOLDER = "export"


class Piece(NamedTuple):
    step: str
    part: int  # that makes it
    name: str


class Pieces(Protocol):
    is_remote: bool  # whether requests are slow enough to be worth making several at once

    def write(self, piece: Piece, data: bytes) -> None: ...

    def read(self, piece: Piece) -> bytes: ...


class Spool:
    """For an export that one process does alone: in memory, and then in a nameless file in `folder`."""

    is_remote = False

    def __init__(self, folder: str | None) -> None:
        self._folder, self._room, self._lock = folder, SPOOL_BYTES, threading.Lock()
        self._held: dict[Piece, bytes | tuple[int, int]] = {}  # the data, or its offset and size
        self._file: BinaryIO | None = None

    def write(self, piece: Piece, data: bytes) -> None:
        with self._lock:
            if len(data) <= self._room:
                self._held[piece], self._room = data, self._room - len(data)
                return
            if self._file is None:
                if self._folder:
                    Path(self._folder).mkdir(parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115 - see `close`
            self._held[piece], left = (self._file.seek(0, 2), len(data)), memoryview(data)
            while left:
                left = left[self._file.write(left) :]

    def read(self, piece: Piece) -> bytes:
        if not isinstance(held := self._held[piece], tuple):
            return held
        with self._lock:
            assert self._file
            self._file.seek(held[0])
            return self._file.read(held[1])

    def close(self) -> None:
        if self._file:
            self._file.close()


class StoredPieces:
    """In a work store, each with a checksum. A record says that a part is done, and goes if one of its pieces does."""

    def __init__(self, store: WorkStore, name: str) -> None:
        self._store, self._folder = store, f"{_FOLDER}/{name}"
        self.is_remote = is_url(str(store.location))

    def write(self, piece: Piece, data: bytes) -> None:
        self._store.objects.write(self._key(piece), b"".join([data, _checksum(data)]))

    def read(self, piece: Piece) -> bytes:
        stored = self._store.objects.read(self._key(piece)) or b""
        data = stored[:-4]
        if stored[-4:] != _checksum(data):
            self._store.discard(f"{self._folder}/{piece.step}/{piece.part}")
            raise DamagedError(f"{self._key(piece)} is missing or damaged")
        return data

    def finish(self, step: str, part: int) -> None:
        self._store.save(f"{self._folder}/{step}/{part}", True)

    def finished(self, step: str) -> set[int]:
        return {int(name) for name in self._store.recorded(f"{self._folder}/{step}") if name.isdecimal()}

    def forget(self, step: str) -> None:
        """Have a step done again."""
        self._store.objects.discard_folder(f"{RECORDS}/{self._folder}/{step}")

    def discard(self) -> None:
        """Delete the records and the pieces of every export in the store."""
        for kind in (RECORDS, ARRAYS):
            self._store.objects.discard_folder(f"{kind}/{_FOLDER}")

    def _key(self, piece: Piece) -> str:
        return f"{ARRAYS}/{self._folder}/{piece.step}/{piece.part}/{piece.name}"


def _checksum(data: bytes) -> bytes:
    return isal_zlib.crc32(data).to_bytes(4, "little")
