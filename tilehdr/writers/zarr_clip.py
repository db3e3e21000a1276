"""A merged clip as a zarr group with a time axis. Any process may write any frame; the metadata comes last."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.storage import MemoryStore, StorePath

from tilehdr.sensor.radiance import Radiance
from tilehdr.serialise import to_plain
from tilehdr.writers.zarr_chunks import COMPRESSOR
from tilehdr.writers.zarr_result import consolidate, to_xarray

FORMAT_VERSION = 1
INDEX, ARRAY = "zarr.json", "radiance"
_CHUNK = 1024


def open_frames(store: Store, path: str, shape: tuple[int, ...]) -> zarr.Array:
    """The (time, y, x) array of the group at `path`, to assign frames to. Only their chunks are stored."""
    metadata = zarr.create_array(MemoryStore(), **_array_options(shape)).metadata
    return zarr.Array.from_dict(StorePath(store, f"{path}/{ARRAY}"), metadata.to_dict())


def describing_files(model: Radiance, numbers: range, rate: Fraction) -> dict[str, bytes]:
    """Every file of the group but the frames' chunks, by key. `model` has what all the frames share."""
    labelled = to_xarray(model)
    described = to_plain(replace(model, pixels=None))
    del described["pixels"]
    about = {"format": "clip", "version": FORMAT_VERSION, "fps": str(rate), **described}
    files: dict[str, Any] = {}
    group = zarr.create_group(MemoryStore(files), attributes={"tilehdr": about})
    group.create_array(
        ARRAY,
        **_array_options((len(numbers), *labelled.shape)),
        dimension_names=("time", *map(str, labelled.dims)),
        attributes=labelled.attrs,
    )
    seconds = np.array(numbers) / float(rate)
    group.create_array("time", data=seconds, dimension_names=("time",), attributes={"units": "s"}, fill_value=np.nan)
    consolidate(group.store)
    return {key: buffer.to_bytes() for key, buffer in files.items()}


def _array_options(shape: tuple[int, ...]) -> dict[str, Any]:
    return {
        "shape": shape,
        "chunks": (1, *(min(side, _CHUNK) for side in shape[1:])),  # no two frames share one
        "dtype": "float32",
        "fill_value": np.nan,  # so that a lost chunk does not pass for black
        "compressors": (COMPRESSOR, {"name": "crc32c"}),
    }
