"""Write a merged result as a DNG, a band of tiles at a time."""

import math
import struct
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats import dng_tags as dng
from tilehdr.formats import exif
from tilehdr.formats.ifd import Field, Kind, pack_directory
from tilehdr.formats.windows import per_pixel
from tilehdr.sensor.radiance import Radiance

NAMESPACE = "urn:tilehdr:dng"
# The stored value of light 1. LibRaw turns floats into integers as they stand while white is at most 32767;
# as a half float, that would round up to 32768.
WHITE_LEVELS = {"32": 32767, "16": 16384, "int16": 65535}
_SAMPLE_TYPES = {"32": "<f4", "16": "<f2", "int16": "<u2"}
_TILE = 512
_THUMBNAIL = 256
_SMALLEST_FILE = 100_000  # bytes: RawTherapee takes nothing shorter for a RAW file
_NEARLY = 0.998  # of the clip level: what fusing makes of a saturated pixel, after rounding

_WIDTH, _HEIGHT, _BITS, _COMPRESSION, _PHOTOMETRIC = 256, 257, 258, 259, 262
_SUBFILE_TYPE, _SAMPLES, _PLANAR, _SUB_IFDS, _PREDICTOR, _SAMPLE_FORMAT = 254, 277, 284, 330, 317, 339
_STRIP_OFFSETS, _ROWS_PER_STRIP, _STRIP_BYTES = 273, 278, 279
_TILE_WIDTH, _TILE_HEIGHT, _TILE_OFFSETS, _TILE_BYTES = 322, 323, 324, 325
_YCBCR_COEFFICIENTS, _YCBCR_SUBSAMPLING, _YCBCR_POSITIONING, _REFERENCE_LEVELS = 529, 530, 531, 532


def write_dng(
    radiance: Radiance,
    file: str | PathLike[str] | BinaryIO,
    *,
    bits: str = "32",
    preview: np.ndarray | None = None,
    workers: int = 1,
    progress: Callable[[float], None] = lambda done: None,
) -> None:
    """Write to a path, or to a new file that can seek.

    `bits` is "32" or "16" for floats, or "int16". `preview` is 8-bit sRGB, turned as the sensor is.
    """
    if isinstance(file, str | PathLike):
        with Path(file).open("wb") as opened:
            return write_dng(radiance, opened, bits=bits, preview=preview, workers=workers, progress=progress)
    file.write(b"II*\0\0\0\0\0")
    write_pixels = _write_strip if bits == "int16" else _write_tiles
    raw = _raw_fields(radiance, bits) | write_pixels(radiance, file, bits, workers, progress)
    if preview is None:
        main = raw
    else:
        children = [raw, _write_preview(preview, file)]
        main = _write_thumbnail(preview, file)
        main[_SUB_IFDS] = Kind.LONG, [_append(file, pack_directory(child, file.tell())) for child in children]
    file.write(bytes(max(0, _SMALLEST_FILE - file.tell())))
    stops = math.log2(radiance.brightness)
    # darktable ignores the baseline exposure, but makes up for an exposure bias: that of the shortest exposure.
    directories, pointers = exif.pack_exif(radiance, file.tell(), {exif.EXPOSURE_BIAS: (Kind.SRATIONAL, -stops)})
    _append(file, directories)
    main |= pointers | exif.camera_fields(radiance.camera) | dng.colour_fields(radiance.camera)
    main |= {
        dng.DNG_VERSION: (Kind.BYTE, (1, 4, 0, 0)),
        dng.BACKWARD_VERSION: (Kind.BYTE, (1, 3 if bits == "int16" else 4, 0, 0)),
        dng.BASELINE_EXPOSURE: (Kind.SRATIONAL, stops + radiance.camera.baseline_exposure),
        dng.XMP: (Kind.BYTE, _xmp(radiance)),
    }
    first = _append(file, pack_directory(main, file.tell()))
    file.seek(4)
    file.write(struct.pack("<I", first))
    file.seek(0, 2)


def _append(file: BinaryIO, data: bytes | bytearray) -> int:
    """Write `data`, keep the next offset even, and return where it starts."""
    offset = file.tell()
    if offset + len(data) > 2**32 - 2**26:
        raise InputError("The result is too large for a DNG, which holds 4 GB. Write .tif, .exr or .zarr instead.")
    file.write(data)
    file.write(b"\0" * (len(data) % 2))
    return offset


def _xmp(radiance: Radiance) -> bytes:
    return (
        '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">'
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<rdf:Description rdf:about="" xmlns:tilehdr="{NAMESPACE}/" '
        f'tilehdr:Version="{dng.RESULT_VERSION}" tilehdr:Wrap="{radiance.wrap}"/>'
        '</rdf:RDF></x:xmpmeta><?xpacket end="w"?>'
    ).encode()


def _image_fields(shape: tuple[int, ...], bits: int, photometric: int, *, preview: bool) -> dict[int, Field]:
    samples = math.prod(shape[2:])
    return {
        _SUBFILE_TYPE: (Kind.LONG, int(preview)),
        _WIDTH: (Kind.LONG, shape[1]),
        _HEIGHT: (Kind.LONG, shape[0]),
        _BITS: (Kind.SHORT, [bits] * samples),
        _PHOTOMETRIC: (Kind.SHORT, photometric),
        _SAMPLES: (Kind.SHORT, samples),
        _PLANAR: (Kind.SHORT, 1),
    }


def _strip_fields(offset: int, size: int, rows: int, compression: int = 1) -> dict[int, Field]:
    return {
        _COMPRESSION: (Kind.SHORT, compression),
        _STRIP_OFFSETS: (Kind.LONG, offset),
        _ROWS_PER_STRIP: (Kind.LONG, rows),
        _STRIP_BYTES: (Kind.LONG, size),
    }


def _raw_fields(radiance: Radiance, bits: str) -> dict[int, Field]:
    layout, camera = radiance.layout, radiance.camera
    shape = layout.image_shape(radiance.shape)
    samples = math.prod(shape[2:])
    depth = 8 * np.dtype(_SAMPLE_TYPES[bits]).itemsize
    fields = _image_fields(shape, depth, dng.CFA if layout.is_mosaic else dng.LINEAR_RAW, preview=False)
    fields[dng.BLACK] = Kind.SHORT, [0] * samples
    fields[dng.WHITE] = Kind.SHORT, [WHITE_LEVELS[bits]] * samples
    if camera.pixel_aspect != 1:
        fields[dng.DEFAULT_SCALE] = Kind.RATIONAL, (max(camera.pixel_aspect, 1), max(1 / camera.pixel_aspect, 1))
    if layout.is_mosaic:
        fields[dng.CFA_REPEAT] = Kind.SHORT, (layout.period, layout.period)
        fields[dng.CFA_PATTERN] = Kind.BYTE, [dng.COLOUR_CODES.index(colour) for colour in layout.colours]
        fields[dng.CFA_COLOURS] = Kind.BYTE, [dng.COLOUR_CODES.index(colour) for colour in camera.channels]
        fields[dng.CFA_LAYOUT] = Kind.SHORT, 1
    return fields | exif.tag_fields(camera.tags, dng.OPCODE_TAGS)


def _samples(radiance: Radiance, box: Box, bits: str) -> np.ndarray:
    """The stored values of a window.

    What every frame clipped becomes white, so that converters know it for clipped though the scale stays fixed.
    """
    layout, white = radiance.layout, np.float32(WHITE_LEVELS[bits])
    light = np.asarray(radiance.pixels[box.slices], np.float32)
    values = np.clip(light, -1, 1) * white
    if not light.max() < _NEARLY * min(radiance.clip):  # also true with NaN
        values[light >= _NEARLY * per_pixel(radiance.clip, layout, box)] = white
        values[np.isnan(light)] = 0
    if bits == "int16":
        values = np.rint(np.maximum(values, 0))
    return values.astype(_SAMPLE_TYPES[bits], copy=False)


def _bands(
    shape: tuple[int, int],
    tile: tuple[int, int],
    encode: Callable[[Box], object],
    workers: int,
    progress: Callable[[float], None],
) -> Iterator[list]:
    """Encode tiles in parallel, a row of them at a time, with the next row under way."""
    with ThreadPoolExecutor(workers) as pool:
        waiting: list = []
        for top in range(0, shape[0], tile[0]):
            boxes = [Box(top, left, top + tile[0], left + tile[1]) for left in range(0, shape[1], tile[1])]
            started = [pool.submit(encode, box.intersect(Box.of(shape))) for box in boxes]
            if waiting:
                yield [future.result() for future in waiting]
                progress(top / shape[0])
            waiting = started
        yield [future.result() for future in waiting]
        progress(1.0)


def _write_strip(
    radiance: Radiance, file: BinaryIO, bits: str, workers: int, progress: Callable[[float], None]
) -> dict[int, Field]:
    """Integers go uncompressed in one strip, the form that every reader knows."""
    start = file.tell()
    for tiles in _bands(radiance.shape, (_TILE, _TILE), lambda box: _samples(radiance, box, bits), workers, progress):
        _append(file, np.concatenate(tiles, axis=1).tobytes())
    return _strip_fields(start, file.tell() - start, radiance.shape[0])


def _write_tiles(
    radiance: Radiance, file: BinaryIO, bits: str, workers: int, progress: Callable[[float], None]
) -> dict[int, Field]:
    """Floats go in deflated tiles with a predictor, the only form that all their readers share."""
    # Sides are multiples of 16, LibRaw fails on a tile larger than the image, and RawTherapee on a single tile.
    height, width = (max(16, min(_TILE, side // 32 * 16)) for side in radiance.shape)
    distance = 2 if radiance.layout.period == 2 else 1

    def encode(box: Box) -> bytes | bytearray:
        samples = _samples(radiance, box, bits)
        if box.shape != (height, width):
            padding = [(0, height - box.shape[0]), (0, width - box.shape[1]), (0, 0)]
            samples = np.pad(samples, padding[: samples.ndim])
        predicted: Any = imagecodecs.floatpred_encode(samples, axis=1, dist=distance)
        return imagecodecs.deflate_encode(predicted, level=1)

    places = [
        (_append(file, tile), len(tile))
        for tiles in _bands(radiance.shape, (height, width), encode, workers, progress)
        for tile in tiles
    ]
    offsets, sizes = zip(*places, strict=True)
    return {
        _COMPRESSION: (Kind.SHORT, 8),
        _PREDICTOR: (Kind.SHORT, 34894 if distance == 2 else 3),
        _SAMPLE_FORMAT: (Kind.SHORT, [3] * (3 if radiance.layout.planes == 3 else 1)),
        _TILE_WIDTH: (Kind.LONG, width),
        _TILE_HEIGHT: (Kind.LONG, height),
        _TILE_OFFSETS: (Kind.LONG, offsets),
        _TILE_BYTES: (Kind.LONG, sizes),
    }


def _write_thumbnail(preview: np.ndarray, file: BinaryIO) -> dict[int, Field]:
    step = -(-max(preview.shape[:2]) // _THUMBNAIL)
    small = preview
    for axis in (0, 1):
        starts = np.arange(0, preview.shape[axis], step)
        counts = np.diff(starts, append=preview.shape[axis])
        small = np.add.reduceat(small, starts, axis, np.float32) / counts.reshape(-1, *[1] * (2 - axis))
    data = np.rint(small).astype(np.uint8).tobytes()
    fields = _image_fields(small.shape, 8, 2, preview=True)
    return fields | _strip_fields(_append(file, data), len(data), small.shape[0])


def _write_preview(preview: np.ndarray, file: BinaryIO) -> dict[int, Field]:
    data = imagecodecs.jpeg8_encode(np.ascontiguousarray(preview), level=88, subsampling="420")
    return {
        **_image_fields(preview.shape, 8, 6, preview=True),
        **_strip_fields(_append(file, data), len(data), preview.shape[0], compression=7),
        _YCBCR_COEFFICIENTS: (Kind.RATIONAL, (0.299, 0.587, 0.114)),
        _YCBCR_SUBSAMPLING: (Kind.SHORT, (2, 2)),
        _YCBCR_POSITIONING: (Kind.SHORT, 1),
        _REFERENCE_LEVELS: (Kind.RATIONAL, (0, 255, 128, 255, 128, 255)),
    }
