"""A merged result as a DNG: the undeveloped light, the camera's tags and a preview."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import BinaryIO

import cv2
import imagecodecs
import numpy as np
from tifffile import COMPRESSION, FILETYPE, PHOTOMETRIC, TiffFile

from tilehdr.box import Box
from tilehdr.develop.balance import ESTIMATE_SIDE, choose_neutral, is_estimated
from tilehdr.develop.blocks import blocks
from tilehdr.develop.look import Look
from tilehdr.develop.picture import thumbnail
from tilehdr.develop.resize import fit
from tilehdr.errors import InputError
from tilehdr.formats import dng_tags as dng
from tilehdr.formats import exif
from tilehdr.formats.ifd import Directory, Field, Kind, pack_directory
from tilehdr.sensor.radiance import Radiance
from tilehdr.storage.sources import open_source, reading
from tilehdr.writers.dng_raw import encode_tile, tile_shape, write_raw_image
from tilehdr.writers.request import Request
from tilehdr.writers.tiff_fields import HEADER_BYTES, append, by_code, header, image_fields, strip_fields
from tilehdr.writers.writer import FileWriter, Rendition, Source
from tilehdr.writers.xmp import sphere_attributes, xmp_packet

_NAMESPACE = "urn:tilehdr:dng/"
_PREVIEW_SIDES = (160, 512)
_THUMBNAIL_SIDE = 256
_SMALLEST_FILE = 100_000  # bytes: RawTherapee takes nothing shorter for a RAW file


def is_foreign_dng(path: str) -> bool:
    """Whether the file is a DNG that tilehdr did not write."""
    with suppress(InputError), reading(path), open_source(path) as file, TiffFile(file) as tiff:
        main = Directory(tiff, tiff.pages.first.offset)
        return dng.DNG_VERSION in main and _NAMESPACE.encode() not in main.data(dng.XMP)
    return False


class DngWriter(FileWriter):
    rendition = Rendition.UNDEVELOPED

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        radiance = request.radiance
        self.tile = tile_shape(radiance.shape)
        self._preview_side = int(np.clip(max(radiance.shape) // 8, *_PREVIEW_SIDES))
        estimate = (ESTIMATE_SIDE,) if is_estimated(radiance, "camera") else ()
        self.shrinks = (self._preview_side * radiance.layout.period, *estimate)

    def encode(self, level: int, tile: Box, light: np.ndarray) -> bytes:
        return encode_tile(self.request.radiance, self.request.dtype, tile, light)

    def join(self, source: Source, file: BinaryIO) -> None:
        radiance, look = self.request.radiance, self.request.look
        # A camera that states no white balance is given one, so that converters open its DNG as the preview looks.
        neutral = radiance.camera.neutral or source.neutral or choose_neutral(source.shrunk(self.shrinks[-1]), "camera")
        camera = replace(radiance.camera, neutral=neutral)
        unturned = replace(source.shrunk(self.shrinks[0]), camera=replace(camera, orientation=1))
        with ThreadPoolExecutor(1) as pool:  # while the tiles are written
            own = Look(tone=look.tone, ev=look.ev)
            preview = pool.submit(thumbnail, unturned, own, self._preview_side, tone=source.tone)
            _write_file(replace(radiance, camera=camera), self.request.dtype, source.tiles(0), preview.result, file)


def write_dng(
    radiance: Radiance,
    path: str | PathLike[str],
    *,
    dtype: np.typing.DTypeLike = np.float32,
    preview: np.ndarray | None = None,
) -> None:
    """In one thread. `dtype` is float32, float16 or uint16. `preview` is 8-bit sRGB, turned as the sensor is."""
    dtype, boxes = np.dtype(dtype), blocks(radiance.shape, tile_shape(radiance.shape))
    tiles = (
        (box, encode_tile(radiance, dtype, box, np.asarray(radiance.pixels[box.slices], np.float32))) for box in boxes
    )
    with Path(path).open("wb") as file:
        _write_file(radiance, dtype, tiles, lambda: preview, file)


def _write_file(
    radiance: Radiance,
    dtype: np.dtype,
    tiles: Iterable[tuple[Box, bytes]],
    preview: Callable[[], np.ndarray | None],
    file: BinaryIO,
) -> None:
    file.write(bytes(HEADER_BYTES))
    raw = write_raw_image(radiance, dtype, tiles, file)
    main = raw if (picture := preview()) is None else _write_previews(picture, raw, file)
    file.write(bytes(max(0, _SMALLEST_FILE - file.tell())))
    main |= _write_exif(radiance, file) | _main_fields(radiance, dtype)
    main_at = append(file, pack_directory(main, file.tell()))
    file.seek(0)
    file.write(header(main_at))


def _write_exif(radiance: Radiance, file: BinaryIO) -> dict[int, Field]:
    # darktable ignores the baseline exposure, but makes up for an exposure bias: that of the shortest exposure.
    bias = {exif.EXPOSURE_BIAS: (Kind.SRATIONAL, -math.log2(radiance.brightness))}
    directories, pointers = exif.pack_exif(radiance, file.tell(), bias)
    append(file, directories)
    return pointers


def _main_fields(radiance: Radiance, dtype: np.dtype) -> dict[int, Field]:
    camera = radiance.camera
    own = f'xmlns:tilehdr="{_NAMESPACE}" tilehdr:Version="{dng.RESULT_VERSION}" tilehdr:Wrap="{radiance.wrap}"'
    own += f' tilehdr:NoiseFloor="{radiance.noise_floor:.9e}"'
    if radiance.sphere:
        own += f" {sphere_attributes(radiance, radiance.shape)}"
    return {
        **exif.camera_fields(camera),
        **dng.colour_fields(camera),
        dng.DNG_VERSION: (Kind.BYTE, dng.version_of(camera)),
        dng.BACKWARD_VERSION: (Kind.BYTE, (1, 4 if dtype.kind == "f" else 3, 0, 0)),  # floats came with 1.4
        dng.BASELINE_EXPOSURE: (Kind.SRATIONAL, math.log2(radiance.brightness) + camera.baseline_exposure),
        dng.XMP: (Kind.BYTE, xmp_packet(own)),
    }


def _write_previews(preview: np.ndarray, raw: dict[int, Field], file: BinaryIO) -> dict[int, Field]:
    """Return the main directory's fields: those of a thumbnail, whose children are the raw image and the preview."""
    children = [raw, _write_jpeg(preview, file)]
    small = cv2.resize(preview, fit(preview.shape[:2], _THUMBNAIL_SIDE)[::-1], interpolation=cv2.INTER_AREA)
    strip = strip_fields(append(file, small.tobytes()), small.nbytes, len(small))
    offsets = [append(file, pack_directory(child, file.tell())) for child in children]
    own = by_code(NewSubfileType=(Kind.LONG, FILETYPE.REDUCEDIMAGE), SubIFDs=(Kind.LONG, offsets))
    return image_fields(small.shape, np.uint8, PHOTOMETRIC.RGB) | strip | own


def _write_jpeg(preview: np.ndarray, file: BinaryIO) -> dict[int, Field]:
    data = imagecodecs.jpeg8_encode(np.ascontiguousarray(preview), level=88, subsampling="420")
    strip = strip_fields(append(file, data), len(data), len(preview), COMPRESSION.JPEG)
    own = by_code(
        NewSubfileType=(Kind.LONG, FILETYPE.REDUCEDIMAGE),
        YCbCrCoefficients=(Kind.RATIONAL, (0.299, 0.587, 0.114)),
        YCbCrSubSampling=(Kind.SHORT, (2, 2)),
        YCbCrPositioning=(Kind.SHORT, 1),
        ReferenceBlackWhite=(Kind.RATIONAL, (0, 255, 128, 255, 128, 255)),
    )
    return image_fields(preview.shape, np.uint8, PHOTOMETRIC.YCBCR) | strip | own
