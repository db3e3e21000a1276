"""A bound on the memory that writing an output adds to the process, whatever the look and the orientation."""

import os

from tilehdr.develop import demosaic, laplacian
from tilehdr.develop.blocks import BLOCK, TILE
from tilehdr.develop.brightness import fine_level, map_level
from tilehdr.sensor.layout import Layout
from tilehdr.storage.pieces import SPOOL_BYTES
from tilehdr.writers.outputs import DNG, JPEG, PNG, TIFF, Format, format_of
from tilehdr.writers.steps import region_side
from tilehdr.writers.tiff import LARGEST_PLAIN_SIDE
from tilehdr.writers.tile_cache import cached_tiles

_LIBRARIES = 70 * 2**20  # bytes that a writer's libraries and their buffers take
_COPIES = 8  # of a block of undeveloped light, while it is read, converted and compressed
# Bytes for each pixel of a block that is being developed, and for each cell of the brightness map.
_DEVELOPING, _DEVELOPING_OTHER_MOSAICS, _METERING = 115, 180, 70
_HALVES = 9  # bytes for each pixel of a region: two renditions at half size, with alpha
# Bytes for each pixel of the bands across the picture, at the greatest depth. The other formats are joined by tiles.
_BANDS = {JPEG: 8, PNG: 16, TIFF: 32}


def output_memory(path: str | os.PathLike[str], shape: tuple[int, int], layout: Layout, workers: int) -> int:
    form, pixels = format_of(path), shape[0] * shape[1]
    channels = 3 if layout.planes == 3 else 1
    fixed = _LIBRARIES + min(SPOOL_BYTES, pixels * (16 if form.developed else 4 * channels))
    if not form.developed:
        band = min(TILE, shape[0]) * shape[1] if form is DNG else 0  # of its one strip, if it holds integers
        return fixed + 4 * channels * (band + _COPIES * min(workers * (2 * TILE) ** 2, pixels))
    cache = (4 if channels == 1 else 13) * min(
        cached_tiles(channels, workers) * TILE**2, pixels
    )  # RGB may have a coverage
    metering = _METERING * pixels // 4 ** map_level(shape)
    return fixed + cache + max(metering, metering // 4 + max(_parts(shape, layout, workers), _bands(form, shape)))


def _parts(shape: tuple[int, int], layout: Layout, workers: int) -> int:
    """The blocks that are developed at once, with their margins, and their regions at half size."""
    margins = 2 * (laplacian.reach(fine_level(shape)) + demosaic.reach(layout) + layout.period)
    height, width = (min(side, max(shape)) + margins for side in BLOCK)
    side = region_side(shape)
    at_once = min(workers, -(-shape[0] // side) * -(-shape[1] // side))
    pixel_bytes = _DEVELOPING_OTHER_MOSAICS if layout.is_mosaic and not layout.is_bayer else _DEVELOPING
    return at_once * (height * width * pixel_bytes + _HALVES * min(side**2, shape[0] * shape[1]))


def _bands(form: Format, shape: tuple[int, int]) -> int:
    if form is TIFF and max(shape) > LARGEST_PLAIN_SIDE:
        return 0
    width = min(max(shape), form.sides[1])
    return _BANDS.get(form, 0) * min(TILE * width, shape[0] * shape[1])
