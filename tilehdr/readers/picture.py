"""What the readers of JPEG, PNG, BMP and HEIF share: files that hold one picture, and decode whole."""

import io
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import tifffile

from tilehdr.box import Box
from tilehdr.formats import exif, limits
from tilehdr.formats.ifd import Directory
from tilehdr.formats.windows import Windows
from tilehdr.readers import layer_colour
from tilehdr.readers.image_file import ImageFile
from tilehdr.sensor.frame import Frame, ReaderName
from tilehdr.sensor.layout import Layout
from tilehdr.storage.sources import damaged, open_source, reading, size_of

_ADOBE_RGB = (0.64, 0.33, 0.21, 0.71, 0.15, 0.06, 0.3127, 0.329)


def read_bytes(source: str) -> bytes:
    with open_source(source) as file, reading(source):
        return file.read()


def whole_picture(
    source: str,
    reader: ReaderName,
    shape: tuple[int, int, int],
    dtype: str,
    decode: Callable[[], np.ndarray],
    pixels_per_byte: float,
) -> ImageFile:
    """A picture of (height, width, samples), with alpha last if it has 2 or 4. Every read of it calls `decode`.

    `pixels_per_byte` is the most that the format's compression reaches.
    """
    height, width, samples = shape
    limits.check_size(source, shape, limits.MAX_RAW_PIXELS)
    with open_source(source) as file, reading(source):
        if height * width > pixels_per_byte * (size := size_of(file)):
            raise limits.too_short(source, shape, size)

    def read(box: Box) -> np.ndarray:
        with reading(source):
            image = np.atleast_3d(decode())
        if image.shape[:2] != shape[:2] or image.shape[2] < samples or image.dtype != dtype:
            raise damaged(source, "its pixels are not what its header states")
        return image[*box.slices, :samples] if samples > 1 else image[*box.slices, 0]

    frame = Frame(source, (height, width), Layout("RGB" if samples > 2 else "Y"), reader, False, dtype=dtype)
    pixels = Windows(shape if samples > 1 else shape[:2], np.dtype(dtype), read)
    return ImageFile(frame, pixels, alpha=None if samples % 2 else samples - 1)


def with_metadata(image: ImageFile, exif_data: bytes, xmp: bytes) -> ImageFile:
    """Add what a block of EXIF and a packet of XMP state. A picture is sound even if they are not."""
    image = replace(image, frame=exif.with_xmp(image.frame, xmp))
    with suppress(ValueError, struct.error, IndexError, TypeError, OSError):
        tiff = tifffile.TiffFile(io.BytesIO(exif_data.removeprefix(b"Exif\0\0")))
        return with_tags(image, Directory(tiff, tiff.pages.first.offset))
    return image


def with_tags(image: ImageFile, main: Directory) -> ImageFile:
    """Add the settings in a TIFF structure, and the Adobe RGB that cameras state there in place of a profile."""
    settings = main.child(exif.EXIF_IFD)
    frame = replace(exif.with_exif(image.frame, main), merged=main.text(exif.SOFTWARE) == "tilehdr")
    bias = settings.number(exif.EXPOSURE_BIAS) if exif.EXPOSURE_BIAS in settings else None
    image = replace(image, frame=frame, bias=bias if bias is None or abs(bias) < 30 else None)
    is_adobe = settings.number(exif.COLOUR_SPACE) == 2 or settings.child(exif.INTEROP_IFD).text(1) == "R03"
    if is_adobe and not image.profile:
        return with_colour(image, "2.2", _ADOBE_RGB)
    return image


def with_colour(image: ImageFile, encoding: str, chromaticities: tuple[float, ...] | None) -> ImageFile:
    """Put a curve and primaries in the place of the profile. The chromaticities are x and y of R, G, B and white."""
    camera = image.frame.camera
    if chromaticities and image.frame.layout.planes == 3:
        colour = layer_colour.camera_of_chromaticities(chromaticities)
        camera = replace(camera, xyz_to_camera=colour.xyz_to_camera, neutral=colour.neutral)
    return replace(image, frame=replace(image.frame, camera=camera), encoding=encoding, profile=b"")


def with_code_points(image: ImageFile, primaries: int, transfer: int) -> ImageFile:
    """Add a colour space as ITU-T H.273 numbers it. A profile stands, unless the curve is one that it cannot hold."""
    encoding = layer_colour.TRANSFERS.get(transfer, image.encoding)
    if image.profile and encoding not in layer_colour.DIFFUSE_WHITES:
        return image
    return with_colour(image, encoding, layer_colour.PRIMARIES.get(primaries))
