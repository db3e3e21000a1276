"""Where a clip's frames come from: files, an array with a time axis, or an iterator."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tilehdr.clip.frame_cache import FrameCache
from tilehdr.clip.settings import VideoSettings
from tilehdr.develop.blocks import ignore
from tilehdr.errors import InputError
from tilehdr.formats.quantities import Exposure, parse_exposure
from tilehdr.readers import inputs
from tilehdr.readers.arrays import array_windows, describe_array
from tilehdr.readers.camera_profile import with_profile
from tilehdr.readers.frame_list import Entry
from tilehdr.sensor.frame import Frame, Warn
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

    def __len__(self) -> int:
        return len(self._entries) if len(self._entries) > 1 else self._pages(0)

    def holds(self, index: int) -> bool:
        return 0 <= index < len(self)

    def read(self, index: int, warn: Warn) -> Decoded:
        entry, page = (self._entries[index], 0) if len(self._entries) > 1 else (self._entries[0], index)
        image, frame = _read_file(replace(entry, exposure=None), page, self._hints, self._settings, warn)
        return image, exposed(frame, entry.exposure)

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
        pixels = self._slab(index // self._depth)[index % self._depth]
        image, frame = _read_array(pixels, f"{self._name}[{index}]", self._hints, self._settings, warn)
        return image, exposed(frame, None if self._exposures is None else parse_exposure(self._exposures[index]))

    def forget_before(self, index: int) -> None:
        self._slab.forget_before(index // self._depth)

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

    def holds(self, index: int) -> bool:
        for item in islice(self._items, max(index + 1 - self.taken, 0)):
            # A camera's driver may fill the same buffer again.
            self._kept[self.taken] = item.copy() if hasattr(item, "copy") else item
            self.taken += 1
        return 0 <= index < self.taken

    def read(self, index: int, warn: Warn) -> Decoded:
        item = self._kept[index]
        if isinstance(item, str | os.PathLike):
            return _read_file(Entry(os.fspath(item)), 0, _hints(self._settings), self._settings, warn)
        return _read_array(_computed(item), f"frame {index}", _hints(self._settings), self._settings, warn)

    def forget_before(self, index: int) -> None:
        self._kept = {number: item for number, item in self._kept.items() if number >= index}


# Each tells whether it `holds` a frame, can `read` it, and lets go of what it kept of earlier ones in `forget_before`.
Footage = FileFootage | ArrayFootage | StreamFootage


def open_footage(entries: Sequence[Entry], array: Any, settings: VideoSettings) -> FileFootage | ArrayFootage:
    """The caller's array if there is one, else the files."""
    if array is not None:
        return ArrayFootage(array, settings)
    if len(entries) == 1 and is_zarr(entries[0].source):
        return ArrayFootage.open(entries[0].source, settings)
    return FileFootage(entries, settings)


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


def _read_array(pixels: Any, name: str, hints: dict[str, Any], settings: VideoSettings, warn: Warn) -> Decoded:
    frames = with_profile(describe_array(pixels, **hints, warn=warn), settings.camera_profile)
    if len(frames) > 1:
        raise InputError(f"{name}: the shape {pixels.shape} is not that of one frame. Give (y, x) or (y, x, 3).")
    return array_windows(pixels, frames)[0][...], replace(frames[0], source=name)
