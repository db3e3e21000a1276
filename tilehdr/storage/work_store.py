"""The work store: a job's arrays and records, and from them what is done.

arrays/NAME        zarr arrays; a chunk that exists is finished
records/NAME.json  the plan, the calibration and other small results, each with a version and a checksum
"""

import json
import threading
import uuid
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from importlib import metadata
from itertools import product
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from tilehdr.errors import InputError
from tilehdr.serialise import from_plain, to_plain
from tilehdr.storage.faults import DamagedError, retry

if TYPE_CHECKING:
    from tilehdr.storage.checked_store import CheckedStore

T = TypeVar("T")

FORMAT_VERSION = 1
ARRAYS, RECORDS = "arrays", "records"


@cache
def release() -> str:
    """The version of tilehdr that this process runs."""
    return metadata.version("tilehdr")


@dataclass(frozen=True)
class JobInfo:
    """What a store holds, to be read before its plan."""

    job: str
    release: str  # of the tilehdr that planned it
    outputs: tuple[str, ...]
    keep: bool  # the store is to outlive the job


class Arrays(Protocol):
    """Where the steps of a merge keep their arrays: a work store, or memory."""

    location: str | None  # None in memory

    def create(self, name: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any) -> Any: ...

    def array(self, name: str) -> Any: ...


@dataclass(frozen=True)
class _MemoryArray:
    """A NumPy array that knows which of its chunks were written. Zarr in memory would copy each twice."""

    values: np.ndarray
    chunks: tuple[int, ...]
    writes: list[tuple[slice, ...]]

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return self.values[index]

    def __setitem__(self, index: tuple[slice, ...], values: np.ndarray) -> None:
        self.values[index] = values
        self.writes.append(index)

    def written(self, y_axis: int) -> set[tuple[int, int]]:
        def touched(index: tuple[slice, ...], axis: int) -> range:
            start, stop, _ = index[axis].indices(self.values.shape[axis])
            return range(start // self.chunks[axis], -(-stop // self.chunks[axis]))

        return {cell for index in self.writes for cell in product(touched(index, y_axis), touched(index, y_axis + 1))}


class WorkStore:
    """At `location`, a folder or URL, or in memory if that is None. Pickles to little more than its location."""

    def __init__(self, location: str | None = None) -> None:
        self.location = location
        self.run = uuid.uuid4().hex[:8]
        # Frames that are arrays and not files, by index: the caller's, and decoded ones in a store in memory.
        self.images: dict[int, Any] = {}
        self.opened: dict[str, Any] = {}  # what the parts in one process share, and could each make again
        self._records: dict[str, Any] = {}
        self._arrays: dict[str, Any] = {}
        self._opening = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared, (self.location, self.run), {"images": self.images}

    @cached_property
    def objects(self) -> "CheckedStore":
        from tilehdr.storage.checked_store import CheckedStore

        return CheckedStore.at(str(self.location))

    def is_new(self) -> bool:
        """Whether no run has begun in it."""
        return self.reread("label", JobInfo) is None

    def start(self, job: str, plan: object, outputs: Sequence[str] = (), keep: bool = False) -> None:
        """Record which kind of job this is, and its plan."""
        try:
            self.save("label", JobInfo(job, release(), tuple(outputs), keep))
        except (FileNotFoundError, PermissionError) as error:
            raise InputError(f"{self.location} cannot be written: {error}. Give another --work-dir.") from error
        self.save("plan", plan)

    def save(self, name: str, value: object) -> None:
        """Record a dataclass. It is read back through plain data in memory too, so both give the same pixels."""
        plain = to_plain(value)
        if self.location is not None:
            record = {"version": FORMAT_VERSION, "crc32": _checksum(plain), "value": plain}
            retry(self.objects.write, _key(name), json.dumps(record).encode())
        self._records[name] = from_plain(type(value), plain)

    def discard(self, name: str) -> None:
        """Delete a record, if there is one."""
        self._records.pop(name, None)
        if self.location is not None:
            retry(self.objects.discard, [_key(name)])

    def load(self, name: str, kind: type[T]) -> T:
        """Return a record that an earlier stage should have made."""
        if (value := self.find(name, kind)) is None:
            raise DamagedError(f"{_key(name)} is missing or damaged")
        return value

    def find(self, name: str, kind: type[T]) -> T | None:
        """Return a record, or None if it is missing or damaged."""
        if name not in self._records and (value := self.reread(name, kind)) is not None:
            self._records[name] = value
        return self._records.get(name)

    def reread(self, name: str, kind: type[T]) -> T | None:
        """As `find`, for a record that another process may have changed."""
        if self.location is None:
            return self._records.get(name)
        try:
            record = json.loads(retry(self.objects.read, _key(name)) or "")
            version, intact = record["version"], record["crc32"] == _checksum(record["value"])
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            return None
        if version != FORMAT_VERSION:
            raise self._foreign(f"has format version {version}, and this tilehdr reads version {FORMAT_VERSION}")
        try:
            return from_plain(kind, record["value"]) if intact else None
        except (KeyError, TypeError) as error:
            raise self._foreign(f"has a record {name} that this tilehdr does not understand") from error

    def _foreign(self, problem: str) -> InputError:
        return InputError(f"{self.location} {problem}. Use the tilehdr that wrote it, or delete it.")

    def recorded(self, folder: str) -> set[str]:
        """The names of the records saved as `folder`/NAME: one listing, however many they are."""
        if self.location is None:
            return {name.removeprefix(f"{folder}/") for name in self._records if name.startswith(f"{folder}/")}
        names = retry(self.objects.names, f"{RECORDS}/{folder}")
        return {name.removesuffix(".json") for name in names if name.endswith(".json")}

    def create(self, name: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any) -> Any:
        """Return an array to write to, made by whichever part asks first."""
        with self._opening:
            if name not in self._arrays and self.location is None:
                self._arrays[name] = _MemoryArray(np.zeros(shape, dtype), chunks, [])
            elif name not in self._arrays:
                self._arrays[name] = self.objects.create_array(f"{ARRAYS}/{name}", shape, chunks, dtype)
            return self._arrays[name]

    def array(self, name: str) -> Any:
        """Return an array that an earlier stage should have made. Slices of one in memory are views."""
        if self.location is None:
            return self._arrays[name].values
        with self._opening:
            if name not in self._arrays:
                self._arrays[name] = self.objects.open_array(f"{ARRAYS}/{name}")
            return self._arrays[name]

    def written(self, name: str, y_axis: int) -> set[tuple[int, int]]:
        """The row and column of each chunk that exists, in an array that is chunked along y and x only."""
        if self.location is None:
            return self._arrays[name].written(y_axis) if name in self._arrays else set()
        indices = (key.split("/") for key in retry(self.objects.names, f"{ARRAYS}/{name}/c"))
        # A write that was cut short leaves a name that is not a number.
        return {(int(index[y_axis]), int(index[y_axis + 1])) for index in indices if index[-1].isdigit()}


@lru_cache(maxsize=2)
def _shared(location: str, run: str) -> WorkStore:
    """One object for all of a run's parts in a worker, so that they read the plan and the calibration once."""
    store = WorkStore(location)
    store.run = run
    return store


def _key(name: str) -> str:
    return f"{RECORDS}/{name}.json"


def _checksum(plain: object) -> int:
    return zlib.crc32(json.dumps(plain).encode())
