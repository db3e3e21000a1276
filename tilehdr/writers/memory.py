"""A bound on the memory that writing an output adds to the process, whatever the look and the orientation."""

import os

from tilehdr.develop import demosaic, laplacian
from tilehdr.develop.blocks import BLOCK, TILE
from tilehdr.develop.brightness import map_level
from tilehdr.sensor.layout import Layout
from tilehdr.writers.outputs import DNG, JPEG, PNG, TIFF, Format, format_of
from tilehdr.writers.tiff import LARGEST_PLAIN_SIDE
from tilehdr.writers.tile_cache import CACHE_BYTES

_LIBRARIES = 70 * 2**20  # bytes that a writer's libraries and their buffers take
_COPIES = 8  # of a block of undeveloped light, while it is read, converted and compressed
# Bytes for each pixel of a block that is being developed, and for each cell of the brightness map.
_DEVELOPING, _DEVELOPING_OTHER_MOSAICS, _METERING = 115, 180, 50
# Bytes for each pixel of a band across the picture, at the greatest depth. The other formats are written by tiles.
_BAND = {JPEG: 4, PNG: 6, TIFF: 12}


def output_memory(path: str | os.PathLike[str], shape: tuple[int, int], layout: Layout, workers: int) -> int:
    form, pixels = format_of(path), shape[0] * shape[1]
    pixel_bytes = 12 if layout.planes == 3 else 4
    if not form.developed:
        band = min(TILE, shape[0]) * shape[1] if form is DNG else 0  # of its one strip, if it holds integers
        return _LIBRARIES + pixel_bytes * (band + _COPIES * min(workers * (2 * TILE) ** 2, pixels))
    cache = min(CACHE_BYTES, pixels * pixel_bytes)
    metering = _METERING * pixels // 4 ** map_level(shape)
    return _LIBRARIES + cache + metering + _blocks(shape, layout, workers) + _band(form, shape)


def _blocks(shape: tuple[int, int], layout: Layout, workers: int) -> int:
    """The blocks that are developed at once, with their margins."""
    margins = 2 * (laplacian.reach(map_level(shape)) + demosaic.reach(layout) + layout.period)
    height, width = (min(side, max(shape)) + margins for side in BLOCK)
    at_once = min(workers, 1 + 4 * shape[0] * shape[1] // (height * width))
    pixel_bytes = _DEVELOPING_OTHER_MOSAICS if layout.is_mosaic and not layout.is_bayer else _DEVELOPING
    return at_once * height * width * pixel_bytes


def _band(form: Format, shape: tuple[int, int]) -> int:
    if form is TIFF and max(shape) > LARGEST_PLAIN_SIDE:
        return 0
    width = min(max(shape), form.sides[1])
    return _BAND.get(form, 0) * min(TILE * width, shape[0] * shape[1])
