"""A merged result as a zarr group: all of its light and metadata, in a form that xarray opens."""

import os
import warnings
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_type_hints

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE, Progress, blocks, in_order
from tilehdr.errors import InputError
from tilehdr.formats.sources import is_url, reading
from tilehdr.plain import from_plain, to_plain
from tilehdr.sensor.radiance import Radiance

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
COMPRESSOR = BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
_ARRAY = "radiance"
_DIMENSIONS = ("y", "x", "channel")
_DESCRIBED = [field.name for field in fields(Radiance) if field.name != "pixels"]


def write_result(radiance: Radiance, path: Path, workers: int, progress: Progress) -> None:
    described = {name: to_plain(getattr(radiance, name)) for name in _DESCRIBED}
    group = zarr.create_group(
        path, attributes={"tilehdr": {"format": "result", "version": FORMAT_VERSION, **described}}
    )
    shape = radiance.layout.image_shape(radiance.shape)
    array = group.create_array(
        _ARRAY,
        shape=shape,
        chunks=(TILE, TILE, 3)[: len(shape)],
        dtype="float32",
        fill_value=np.nan,  # so that a lost chunk does not pass for black
        compressors=COMPRESSOR,
        dimension_names=_DIMENSIONS[: len(shape)],
        attributes=_labels(radiance),
    )

    def copy(box: Box) -> None:
        array[box.slices] = np.asarray(radiance.pixels[box.slices], np.float32)

    for _ in in_order(copy, blocks(shape, (2 * TILE, 2 * TILE)), workers, progress):
        pass
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # Not yet in the standard, but xarray asks for it.
        zarr.consolidate_metadata(path)


def open_result(path: str | os.PathLike[str]) -> Radiance:
    """Open a result at a path or URL. Pixels are read when they are asked for."""
    source = os.fspath(path)
    with reading(source):
        root = zarr.open(store=source if is_url(source) else Path(source), mode="r")
        described: Any = root.attrs.get("tilehdr")
        if not isinstance(root, zarr.Group) or not isinstance(described, dict) or described.get("format") != "result":
            raise InputError(f"{source} is not a merged result. Make one with `tilehdr merge FRAME... -o OUT.zarr`.")
        if described["version"] > FORMAT_VERSION:
            raise InputError(
                f"{source} is in format {described['version']}, and this tilehdr reads up to {FORMAT_VERSION}. "
                "Upgrade tilehdr."
            )
        kinds = get_type_hints(Radiance)
        known = {name: from_plain(kinds[name], described[name]) for name in _DESCRIBED if name in described}
        return Radiance(pixels=root[_ARRAY], **known)


def to_xarray(radiance: Radiance) -> "xarray.DataArray":
    """The light with named dimensions. It is backed by Dask, unless it is in memory already."""
    import dask.array
    import xarray

    pixels = radiance.pixels
    if not isinstance(pixels, np.ndarray | dask.array.Array):
        chunks = (4 * TILE, 4 * TILE, 3)[: len(pixels.shape)]
        meta = np.empty((0,) * len(chunks), np.float32)
        pixels = dask.array.from_array(pixels, chunks, name=False, fancy=False, meta=meta)
    return xarray.DataArray(pixels, dims=_DIMENSIONS[: pixels.ndim], name=_ARRAY, attrs=_labels(radiance))


def _labels(radiance: Radiance) -> dict[str, Any]:
    return {
        "long_name": "linear light",
        "units": "white of the shortest exposure",
        "pattern": radiance.layout.colours,
        "brightness": float(radiance.brightness),
        "orientation": int(radiance.camera.orientation),
    }
