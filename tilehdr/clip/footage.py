"""Where a clip's frames come from: files, a recording, an array with a time axis, or an iterator."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np

from tilehdr.clip.frame_cache import FrameCache
from tilehdr.clip.recordings import MlvFootage, MovieFootage
from tilehdr.clip.settings import VideoSettings
from tilehdr.develop.blocks import ignore
from tilehdr.errors import InputError
from tilehdr.formats.quantities import Exposure, parse_exposure, parse_gamma
from tilehdr.readers import inputs
from tilehdr.readers.arrays import array_windows, describe_array
from tilehdr.readers.camera_profile import with_profile
from tilehdr.readers.containers import MLV, container_of
from tilehdr.readers.frame_list import Entry
from tilehdr.readers.movie_index import MovieIndex
from tilehdr.sensor.frame import Frame, Response, Warn
from tilehdr.settings import FRAMES, section
from tilehdr.storage.sources import is_url, is_zarr, reading

Decoded = tuple[np.ndarray, Frame]

_TIME_AXES = ("time", "t", "frame", "frames")
_STATED = ("pattern", "black", "white")
_MOST_CHUNK_BYTES = 2**28  # of the frames that are read together because they are stored together


class FileFootage:
    """A file for each frame, or one file that holds them all."""

    def __init__(self, entries: Sequence[Entry], settings: VideoSettings) -> None:
        # Only a decoder in a process of its own can crash, and be skipped.
        self._hints: dict[str, Any] = _hints(settings) | {"isolate": settings.skip_corrupt}
        self._entries, self._settings = entries, settings
        self._pages = FrameCache(lambda _: len(inputs.describe(entries[0], **self._hints, warn=ignore)))
        self.response: Response | None = None

    def __len__(self) -> int:
        return len(self._entries) if len(self._entries) > 1 else self._pages(0)

    def holds(self, index: int) -> bool:
        return 0 <= index < len(self)

    def read(self, index: int, warn: Warn) -> Decoded:
        entry, page = (self._entries[index], 0) if len(self._entries) > 1 else (self._entries[0], index)
        hints = self._hints | {"response": self.response}
        image, frame = _read_file(replace(entry, exposure=None), page, hints, self._settings, warn)
        return image, exposed(frame, entry.exposure)

    def describe(self, indices: Sequence[int], exposures: Sequence[str] | None) -> list[Frame]:
        if len(self._entries) == 1:  # Its pages can only be described all together.
            every = exposures and list(islice(cycle(exposures), len(self)))
            return inputs.describe(self._entries, **self._hints, exposures=every, warn=ignore)
        return inputs.describe(
            [self._entries[each] for each in indices], **self._hints, exposures=exposures, warn=ignore
        )

    def forget_before(self, index: int) -> None:
        pass


class ArrayFootage:
    """A NumPy, Dask, xarray or zarr array with a time axis. Its attributes and its coordinate `exposure` count."""

    def __init__(self, array: Any, settings: VideoSettings, name: str = "array", exposures: Any = None) -> None:
        names = getattr(array, "dims", None) or getattr(getattr(array, "metadata", None), "dimension_names", None)
        if len(array.shape) not in (3, 4) or not all(array.shape):
            raise InputError(f"{name}: the shape {array.shape} is not that of a clip. Give (time, y, x).")
        self._array, self._name, self._settings = array, name, settings
        self._axis = next((axis for axis, label in enumerate(names or ()) if str(label).lower() in _TIME_AXES), 0)
        self._hints = _hints(settings, getattr(array, "attrs", {}))
        if "exposure" in getattr(array, "coords", ()):
            exposures = array.coords["exposure"]
        if exposures is not None and np.shape(exposures) not in ((), (1,), (len(self),)):
            raise InputError(f"{name}: exposure has the shape {np.shape(exposures)}. Give one value for each frame.")
        self._exposures = None if exposures is None else np.broadcast_to(exposures[...], len(self))
        chunks = getattr(array, "chunks", None)
        depth = int(np.max(chunks[self._axis])) if chunks else 1  # Dask lists every chunk's size, zarr gives one
        frame_bytes = np.dtype(array.dtype).itemsize * np.prod(array.shape, dtype=float) / len(self)
        self._depth = max(min(depth, int(_MOST_CHUNK_BYTES / frame_bytes)), 1)
        self._slab = FrameCache(self._read_slab)
        self.response: Response | None = None

    @classmethod
    def open(cls, source: str, settings: VideoSettings) -> "ArrayFootage":
        import zarr

        from tilehdr.readers.zarr_frames import exposures_in, the_array

        with reading(source):
            root = zarr.open(source if is_url(source) else Path(source), mode="r")
            return cls(the_array(source, root), settings, source, exposures_in(root))

    def __len__(self) -> int:
        return self._array.shape[self._axis]

    def holds(self, index: int) -> bool:
        return 0 <= index < len(self)

    def read(self, index: int, warn: Warn) -> Decoded:
        hints = self._hints | {"response": self.response}
        image, frame = _read_array(self._pixels(index), f"{self._name}[{index}]", hints, self._settings, warn)
        return image, exposed(frame, None if self._exposures is None else parse_exposure(self._exposures[index]))

    def forget_before(self, index: int) -> None:
        self._slab.forget_before(index // self._depth)

    def describe(self, indices: Sequence[int], exposures: Sequence[str] | None) -> list[Frame]:
        own = None if self._exposures is None else self._exposures[indices].tolist()
        return _describe_arrays(map(self._pixels, indices), self._hints, exposures or own)

    def _pixels(self, index: int) -> np.ndarray:
        return self._slab(index // self._depth)[index % self._depth]

    def _read_slab(self, number: int) -> np.ndarray:
        times = slice(number * self._depth, (number + 1) * self._depth)
        with reading(f"{self._name}[{times.start}]"):
            slab = self._array[(*[slice(None)] * self._axis, times)]
            return np.moveaxis(np.asarray(_computed(slab)), self._axis, 0)


class StreamFootage:
    """Arrays or paths as they come. Nothing is taken from the iterator until `holds` asks about it."""

    def __init__(self, items: Iterable[Any], settings: VideoSettings) -> None:
        self._items, self._settings = iter(items), settings
        self._kept: dict[int, Any] = {}
        self.taken = 0
        self.response: Response | None = None

    def holds(self, index: int) -> bool:
        for item in islice(self._items, max(index + 1 - self.taken, 0)):
            # A camera's driver may fill the same buffer again.
            self._kept[self.taken] = item.copy() if hasattr(item, "copy") else item
            self.taken += 1
        return 0 <= index < self.taken

    def read(self, index: int, warn: Warn) -> Decoded:
        item, hints = self._kept[index], _hints(self._settings) | {"response": self.response}
        if isinstance(item, str | os.PathLike):
            return _read_file(Entry(os.fspath(item)), 0, hints, self._settings, warn)
        return _read_array(_computed(item), f"frame {index}", hints, self._settings, warn)

    def describe(self, indices: Sequence[int], exposures: Sequence[str] | None) -> list[Frame]:
        items, hints = [self._kept[index] for index in indices], _hints(self._settings)
        if all(isinstance(item, str | os.PathLike) for item in items):
            return inputs.describe(items, **hints, exposures=exposures, warn=ignore)
        return _describe_arrays(map(_computed, items), hints, exposures)

    def forget_before(self, index: int) -> None:
        self._kept = {number: item for number, item in self._kept.items() if number >= index}


# Each tells whether it `holds` a frame, can `read` it through the clip's `response`, can `describe` several as if they
# were a bracket, and lets go of what it kept of earlier ones in `forget_before`.
StoredFootage = FileFootage | ArrayFootage | MovieFootage | MlvFootage
Footage = StoredFootage | StreamFootage


def open_footage(
    entries: Sequence[Entry], array: Any, settings: VideoSettings, movie_index: MovieIndex | None = None
) -> StoredFootage:
    """The caller's array if there is one, else the files. A movie comes with its index."""
    if array is not None:
        return ArrayFootage(array, settings)
    if len(entries) == 1 and is_zarr(entries[0].source):
        return ArrayFootage.open(entries[0].source, settings)
    if movie_index:
        return MovieFootage(entries[0], movie_index, settings)
    if recording_kind(entries, settings) == MLV:
        return MlvFootage(entries[0], settings)
    return FileFootage(entries, settings)


def recording_kind(entries: Sequence[Entry], settings: VideoSettings) -> str | None:
    """The container, if the clip is one movie or MLV."""
    if len(entries) != 1 or settings.raw_size or is_zarr(entries[0].source):
        return None
    return container_of(entries[0].source)


def exposed(frame: Frame, exposure: Exposure | None) -> Frame:
    """A frame with the exposure that the user states. Stops count ISO and aperture in."""
    if exposure is None:
        return frame
    if exposure.in_stops:
        return replace(frame, seconds=2**exposure.value, iso=None, f_number=None)
    return replace(frame, seconds=exposure.value)


def _hints(settings: VideoSettings, attributes: Any = ()) -> dict[str, Any]:
    """What describing one frame takes from the settings, and else from an array's attributes."""
    given = {name: value for name, value in section(settings, FRAMES).items() if value is not None}
    given.pop("exposures", None)
    return {name: attributes[name] for name in _STATED if name in attributes} | given


def _computed(array: Any) -> Any:
    # The caller is already one task among many.
    return array.compute(scheduler="synchronous") if hasattr(array, "compute") else array


def _read_file(entry: Entry, page: int, hints: dict[str, Any], settings: VideoSettings, warn: Warn) -> Decoded:
    return inputs.decode(with_profile(inputs.describe(entry, **hints, warn=warn), settings.camera_profile)[page])


def _describe_arrays(arrays: Iterable[Any], hints: dict[str, Any], exposures: Any) -> list[Frame]:
    """Nothing for arrays whose curve is settled, which are then not read twice."""
    if parse_gamma(hints.get("gamma", "linear")):
        return []
    return describe_array(list(arrays), **hints, exposures=exposures, warn=ignore)


def _read_array(pixels: Any, name: str, hints: dict[str, Any], settings: VideoSettings, warn: Warn) -> Decoded:
    frames = with_profile(describe_array(pixels, **hints, warn=warn), settings.camera_profile)
    if len(frames) > 1:
        raise InputError(f"{name}: the shape {pixels.shape} is not that of one frame. Give (y, x) or (y, x, 3).")
    return array_windows(pixels, frames)[0][...], replace(frames[0], source=name)
