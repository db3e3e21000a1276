"""A merged result as a zarr group: all of its light and metadata, in a form that xarray opens."""

import threading
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE, blocks, in_order
from tilehdr.formats.zarr_result import ARRAY, DESCRIBED, FORMAT_VERSION
from tilehdr.sensor.radiance import Radiance
from tilehdr.serialise import to_plain
from tilehdr.writers.request import Request

if TYPE_CHECKING:
    import xarray

COMPRESSOR: Any = {"name": "blosc", "configuration": {"cname": "zstd", "clevel": 1, "shuffle": "shuffle"}}
_DIMENSIONS = ("y", "x", "channel")
_filtering_warnings = threading.Lock()  # the filters are shared by all threads


def write_result(request: Request, path: Path) -> None:
    import zarr

    radiance = request.radiance
    described = {name: to_plain(getattr(radiance, name)) for name in DESCRIBED}
    about = {"format": "result", "version": FORMAT_VERSION, **described}
    group = zarr.create_group(path, attributes={"tilehdr": about})
    shape = radiance.layout.image_shape(radiance.shape)
    array = group.create_array(
        ARRAY,
        shape=shape,
        chunks=(TILE, TILE, 3)[: len(shape)],
        dtype="float32",
        fill_value=np.nan,  # so that a lost chunk does not pass for black
        compressors=(COMPRESSOR, {"name": "crc32c"}),
        dimension_names=_DIMENSIONS[: len(shape)],
        attributes=_labels(radiance),
    )

    def copy(box: Box) -> None:
        light = np.asarray(radiance.pixels[box.slices], np.float32)
        # A chunk at a time: after one of several fails, zarr goes on writing the others into the discarded draft.
        for chunk in box.tiles(TILE):
            array[chunk.slices] = light[chunk.relative_to(box).slices]

    for _ in in_order(copy, blocks(shape, (2 * TILE, 2 * TILE)), request.workers, request.progress):
        pass
    consolidate(path)


def consolidate(store: Any) -> None:
    """Gather a group's metadata in its index. xarray asks for that, and zarr warns that it is not yet standard."""
    import zarr

    with _filtering_warnings, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(store)


def to_xarray(radiance: Radiance) -> "xarray.DataArray":
    """The light with named dimensions. It is backed by Dask, unless it is in memory already."""
    import dask.array
    import xarray

    pixels = radiance.pixels
    if not isinstance(pixels, np.ndarray | dask.array.Array):
        chunks = (4 * TILE, 4 * TILE, 3)[: len(pixels.shape)]
        meta = np.empty((0,) * len(chunks), np.float32)
        pixels = dask.array.from_array(pixels, chunks, name=False, fancy=False, meta=meta)
    return xarray.DataArray(pixels, dims=_DIMENSIONS[: pixels.ndim], name=ARRAY, attrs=_labels(radiance))


def _labels(radiance: Radiance) -> dict[str, Any]:
    return {
        "long_name": "linear light",
        "units": "white of the shortest exposure",
        "pattern": radiance.layout.colours,
        "brightness": float(radiance.brightness),
        "orientation": int(radiance.camera.orientation),
    }
