"""A merged result as a zarr group: all of its light and metadata, in a form that xarray opens."""

import threading
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE
from tilehdr.formats.zarr_result import ARRAY, COVERAGE, DESCRIBED, FORMAT_VERSION, LOST
from tilehdr.sensor.radiance import Radiance
from tilehdr.serialise import to_plain
from tilehdr.writers.writer import FolderWriter, Rendition, padded
from tilehdr.writers.zarr_chunks import CHECKSUM, COMPRESSOR, compressed, files_of, with_checksum

if TYPE_CHECKING:
    import xarray

_DIMENSIONS = ("y", "x", "channel")
_filtering_warnings = threading.Lock()  # the filters are shared by all threads


class ResultWriter(FolderWriter):
    rendition = Rendition.UNDEVELOPED

    def keys(self, level: int, tile: Box) -> list[str]:
        chunk = f"c/{tile.top // TILE}/{tile.left // TILE}"
        light = f"{ARRAY}/{chunk}/0" if self.request.radiance.layout.planes == 3 else f"{ARRAY}/{chunk}"
        return [light, f"{COVERAGE}/{chunk}"] if self.request.has_alpha else [light]

    def encode(self, level: int, tile: Box, light: np.ndarray) -> list[bytes]:
        coverage = self.request.radiance.coverage
        chunks = [light] if coverage is None else [light, (np.asarray(coverage[tile.slices]) != 0).astype(np.uint8)]
        return [with_checksum(compressed(padded(chunk, self.tile))) for chunk in chunks]

    def description(self) -> dict[str, bytes]:
        import zarr

        radiance = self.request.radiance
        described = {name: to_plain(getattr(radiance, name)) for name in DESCRIBED}
        store: dict[str, Any] = {}
        group = zarr.create_group(
            store, attributes={"tilehdr": {"format": "result", "version": FORMAT_VERSION, **described}}
        )

        def add(name: str, shape: tuple[int, ...], **details: Any) -> None:
            chunks, dimensions = (*self.tile, 3)[: len(shape)], _DIMENSIONS[: len(shape)]
            compressors = COMPRESSOR, CHECKSUM
            group.create_array(
                name, shape=shape, chunks=chunks, compressors=compressors, dimension_names=dimensions, **details
            )

        # NaN, so that a lost chunk does not pass for black.
        add(
            ARRAY,
            radiance.layout.image_shape(radiance.shape),
            dtype="float32",
            fill_value=np.nan,
            attributes=_labels(radiance),
        )
        if self.request.has_alpha:
            add(COVERAGE, radiance.shape, dtype="uint8", fill_value=LOST)
        consolidate(store)
        return files_of(store)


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
