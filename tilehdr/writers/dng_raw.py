"""The raw image of a DNG: its samples, tile by tile, and the fields that describe them."""

import math
from functools import partial
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from isal import isal_zlib
from tifffile import COMPRESSION, PREDICTOR

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE, Progress, blocks, in_order, joined
from tilehdr.formats import dng_tags as dng
from tilehdr.formats import exif, gain_table
from tilehdr.formats.ifd import Field, Kind
from tilehdr.formats.windows import per_pixel
from tilehdr.sensor import opcodes
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers.tiff_fields import append, by_code, image_fields, strip_fields

# The stored value of light 1. LibRaw turns floats into integers as they stand while white is at most 32767;
# as a half float, that would round up to 32768.
_WHITE_LEVELS = {"float32": 32767, "float16": 16384, "uint16": 65535}
_NEARLY = 0.998  # of the clip level: what fusing makes of a saturated pixel, after rounding


def write_raw_image(
    radiance: Radiance, file: BinaryIO, dtype: np.dtype, workers: int, progress: Progress
) -> dict[int, Field]:
    """Append the samples to the file, and return the fields of their directory."""
    write = _write_tiles if dtype.kind == "f" else _write_strip
    return _description(radiance, dtype) | write(radiance, file, dtype, workers, progress)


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


def _samples(radiance: Radiance, dtype: np.dtype, box: Box) -> np.ndarray:
    """The stored values of a window.

    What every frame clipped becomes white, so that converters know it for clipped though the scale stays fixed.
    """
    white = np.float32(_WHITE_LEVELS[dtype.name])
    light = np.asarray(radiance.pixels[box.slices], np.float32)
    values = np.clip(light, -1, 1) * white
    if not light.max() < _NEARLY * min(radiance.clip):  # also true with NaN
        values[light >= _NEARLY * per_pixel(radiance.clip, radiance.layout, box)] = white
        values[np.isnan(light)] = 0
    if dtype.kind != "f":
        values = np.rint(np.maximum(values, 0))
    return values.astype(dtype.newbyteorder("<"), copy=False)


def _write_strip(
    radiance: Radiance, file: BinaryIO, dtype: np.dtype, workers: int, progress: Progress
) -> dict[int, Field]:
    """Integers go uncompressed in one strip, the form that every reader knows."""
    (height, width), start = radiance.shape, file.tell()
    tiles = in_order(partial(_samples, radiance, dtype), blocks(radiance.shape, (TILE, TILE)), workers, progress)
    for band in joined(tiles, width):
        file.write(band.data)
    return strip_fields(start, file.tell() - start, height)


def _write_tiles(
    radiance: Radiance, file: BinaryIO, dtype: np.dtype, workers: int, progress: Progress
) -> dict[int, Field]:
    """Floats go in deflated tiles with a predictor, the only form that all their readers share."""
    # Sides are multiples of 16, LibRaw fails on a tile larger than the image, and RawTherapee on a single tile.
    height, width = (max(16, min(TILE, side // 32 * 16)) for side in radiance.shape)
    # In a 2×2 mosaic, a sample is predicted from the last one of its own colour.
    distance = 2 if radiance.layout.period == 2 else 1

    def encode(box: Box) -> bytes | bytearray:
        samples = _samples(radiance, dtype, box)
        if box.shape != (height, width):
            padding = [(0, height - box.shape[0]), (0, width - box.shape[1]), (0, 0)]
            samples = np.pad(samples, padding[: samples.ndim])
        predicted: Any = imagecodecs.floatpred_encode(samples, axis=1, dist=distance)
        return isal_zlib.compress(predicted, 1)  # as small as by libdeflate, in less than half the time

    offsets, sizes = [], []
    for _, tile in in_order(encode, blocks(radiance.shape, (height, width)), workers, progress):
        offsets.append(append(file, tile))
        sizes.append(len(tile))
    return by_code(
        Compression=(Kind.SHORT, COMPRESSION.ADOBE_DEFLATE),
        Predictor=(Kind.SHORT, PREDICTOR.FLOATINGPOINTX2 if distance == 2 else PREDICTOR.FLOATINGPOINT),
        TileWidth=(Kind.LONG, width),
        TileLength=(Kind.LONG, height),
        TileOffsets=(Kind.LONG, offsets),
        TileByteCounts=(Kind.LONG, sizes),
    )
