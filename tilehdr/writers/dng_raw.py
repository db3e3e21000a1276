"""The raw image of a DNG: its samples, tile by tile, and the fields that describe them."""

import math
from collections.abc import Iterable
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, PREDICTOR

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE, joined
from tilehdr.formats import dng_tags as dng
from tilehdr.formats import exif, gain_table
from tilehdr.formats.ifd import Field, Kind
from tilehdr.formats.windows import per_pixel
from tilehdr.sensor import opcodes
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers.deflate import deflate
from tilehdr.writers.tiff_fields import append, by_code, image_fields, strip_fields
from tilehdr.writers.writer import padded

# The stored value of light 1. LibRaw turns floats into integers as they stand while white is at most 32767;
# as a half float, that would round up to 32768.
_WHITE_LEVELS = {"float32": 32767, "float16": 16384, "uint16": 65535}
_NEARLY = 0.998  # of the clip level: what fusing makes of a saturated pixel, after rounding


def tile_shape(shape: tuple[int, int]) -> tuple[int, int]:
    """Sides are multiples of 16, LibRaw fails on a tile larger than the image, and RawTherapee on a single tile."""
    height, width = (max(16, min(TILE, side // 32 * 16)) for side in shape)
    return height, width


def encode_tile(radiance: Radiance, dtype: np.dtype, box: Box, light: np.ndarray) -> bytes:
    """Floats go in deflated tiles with a predictor, the only form that all their readers share."""
    samples = _samples(radiance, dtype, box, light)
    if dtype.kind != "f":
        return samples.tobytes()
    whole = padded(samples, tile_shape(radiance.shape))
    predicted: Any = imagecodecs.floatpred_encode(whole, axis=1, dist=_distance(radiance))
    return deflate(predicted)


def write_raw_image(
    radiance: Radiance, dtype: np.dtype, tiles: Iterable[tuple[Box, bytes]], file: BinaryIO
) -> dict[int, Field]:
    """Append the encoded tiles to the file, and return the fields of their directory."""
    write = _write_tiles if dtype.kind == "f" else _write_strip
    return _description(radiance, dtype) | write(radiance, tiles, file)


def _distance(radiance: Radiance) -> int:
    """In a 2×2 mosaic, a sample is predicted from the last one of its own colour."""
    return 2 if radiance.layout.period == 2 else 1


def _description(radiance: Radiance, dtype: np.dtype) -> dict[int, Field]:
    layout, camera = radiance.layout, radiance.camera
    shape = layout.image_shape(radiance.shape)
    samples = math.prod(shape[2:])
    fields = image_fields(shape, dtype, dng.CFA if layout.is_mosaic else dng.LINEAR_RAW)
    fields |= by_code(NewSubfileType=(Kind.LONG, 0))
    fields[dng.BLACK] = Kind.SHORT, [0] * samples
    fields[dng.WHITE] = Kind.SHORT, [_WHITE_LEVELS[dtype.name]] * samples
    if camera.pixel_aspect != 1:
        fields[dng.DEFAULT_SCALE] = Kind.RATIONAL, (max(camera.pixel_aspect, 1), max(1 / camera.pixel_aspect, 1))
    if layout.is_mosaic:
        fields[dng.CFA_REPEAT] = Kind.SHORT, (layout.period, layout.period)
        fields[dng.CFA_PATTERN] = Kind.BYTE, [dng.COLOUR_CODES.index(colour) for colour in layout.colours]
        fields[dng.CFA_COLOURS] = Kind.BYTE, [dng.COLOUR_CODES.index(colour) for colour in camera.channels]
        fields[dng.CFA_LAYOUT] = Kind.SHORT, 1
    for code, (kind, data) in exif.tag_fields(camera.tags, dng.OPCODE_TAGS).items():
        if kept := opcodes.centred(data):
            fields[code] = kind, kept
    return fields | exif.tag_fields(camera.tags, gain_table.FIRST)


def _samples(radiance: Radiance, dtype: np.dtype, box: Box, light: np.ndarray) -> np.ndarray:
    """The stored values of a window.

    What every frame clipped becomes white, so that converters know it for clipped though the scale stays fixed.
    """
    white = np.float32(_WHITE_LEVELS[dtype.name])
    values = np.clip(light, -1, 1) * white
    if not light.max() < _NEARLY * min(radiance.clip):  # also true with NaN
        values[light >= _NEARLY * per_pixel(radiance.clip, radiance.layout, box)] = white
        values[np.isnan(light)] = 0
    if dtype.kind != "f":
        values = np.rint(np.maximum(values, 0))
    return values.astype(dtype.newbyteorder("<"), copy=False)


def _write_strip(radiance: Radiance, tiles: Iterable[tuple[Box, bytes]], file: BinaryIO) -> dict[int, Field]:
    """Integers go uncompressed in one strip, the form that every reader knows."""
    (height, width), start = radiance.shape, file.tell()
    for band in joined(((box, np.frombuffer(data, np.uint8).reshape(*box.shape, -1)) for box, data in tiles), width):
        file.write(band.data)
    return strip_fields(start, file.tell() - start, height)


def _write_tiles(radiance: Radiance, tiles: Iterable[tuple[Box, bytes]], file: BinaryIO) -> dict[int, Field]:
    (height, width), distance = tile_shape(radiance.shape), _distance(radiance)
    offsets, sizes = zip(*((append(file, data), len(data)) for _, data in tiles), strict=True)
    return by_code(
        Compression=(Kind.SHORT, COMPRESSION.ADOBE_DEFLATE),
        Predictor=(Kind.SHORT, PREDICTOR.FLOATINGPOINTX2 if distance == 2 else PREDICTOR.FLOATINGPOINT),
        TileWidth=(Kind.LONG, width),
        TileLength=(Kind.LONG, height),
        TileOffsets=(Kind.LONG, offsets),
        TileByteCounts=(Kind.LONG, sizes),
    )
