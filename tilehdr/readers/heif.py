"""HEIF and AVIF pictures. Pixels come as they are stored, and the frame says how to turn them."""

import io
import struct
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import imagecodecs
import numpy as np

from tilehdr.box import Box
from tilehdr.errors import InputError, install_extra
from tilehdr.readers import picture
from tilehdr.readers.heif_boxes import Header, read_header
from tilehdr.readers.image_file import ImageFile
from tilehdr.storage.sources import open_source, reading

_PIXELS_PER_BYTE = 100_000  # beyond what either codec reaches on an empty picture
_FULL_RANGE = 10  # the place of its flag in a colour box
# What each of EXIF's orientations, from 1, makes of [[0, 1], [2, 3]].
_ORIENTATIONS = (
    [0, 1, 2, 3],
    [1, 0, 3, 2],
    [3, 2, 1, 0],
    [2, 3, 0, 1],
    [0, 2, 1, 3],
    [2, 0, 3, 1],
    [3, 1, 2, 0],
    [1, 3, 0, 2],
)


def open_image_files(source: str) -> AbstractContextManager[list[ImageFile]]:
    with open_source(source) as file, reading(source):
        header = read_header(source, file)
        if av1 := header.first(b"av1C"):
            bits, is_grey = 12 if av1[2] & 0x20 else 10 if av1[2] & 0x40 else 8, bool(av1[2] & 0x10)
        elif hevc := header.first(b"hvcC"):
            bits, is_grey = 8 + hevc[17] % 8, hevc[16] % 4 == 0
        else:
            raise InputError(f"{source}: a HEIF picture in neither HEVC nor AV1 is not supported. Save it as TIFF.")
        crop = _crop(header)
        shape = *crop.shape, (1 if is_grey else 3) + header.has_alpha
        decode = partial(_decode_av1, source, crop, bits) if av1 else partial(_decode_hevc, source, header, bits)
        image = picture.whole_picture(
            source, "HEIF", shape, "uint16" if bits > 8 else "uint8", decode, _PIXELS_PER_BYTE
        )
        image = replace(image, profile=header.first(b"colr", (b"prof", b"rICC"))[4:], encoding="srgb", lossy=True)
        image = picture.with_metadata(image, header.exif, header.xmp)
        if code_points := header.first(b"colr", b"nclx"):
            image = picture.with_code_points(image, *struct.unpack_from(">HH", code_points, 4))
    # The container's transforms count, and EXIF's orientation only repeats them.
    corners = _transformed(np.arange(4).reshape(2, 2), header).ravel().tolist()
    camera = replace(image.frame.camera, orientation=_ORIENTATIONS.index(corners) + 1)
    return nullcontext([replace(image, frame=replace(image.frame, camera=camera))])


def _crop(header: Header) -> Box:
    """The clean aperture, within the stored picture."""
    width, height = struct.unpack_from(">II", header.first(b"ispe"), 4)
    stored, turned = Box(0, 0, height, width), False
    for name, data, _ in header.properties:
        turned ^= name == b"irot" and data[0] % 2 == 1
        if name == b"clap":
            parts = struct.unpack(">8i", data)
            across, down, right, lower = (above / below for above, below in zip(parts[::2], parts[1::2], strict=True))
            across, down = (down, across) if turned else (across, down)
            top, left = round((height - down) / 2 + lower), round((width - across) / 2 + right)
            top, left = (
                (0, 0) if turned else (top, left)
            )  # AVIF forbids this order, and HEVC's decoder crops by itself.
            return Box(top, left, top + round(down), left + round(across)).intersect(stored)
    return stored


def _transformed(image: np.ndarray, header: Header, undo: bool = False) -> np.ndarray:
    for name, data, _ in header.properties[:: -1 if undo else 1]:
        if name == b"irot":
            image = np.rot90(image, -data[0] if undo else data[0])
        elif name == b"imir":
            image = np.flip(image, data[0] % 2)
    return image


def _widened(samples: np.ndarray, bits: int) -> np.ndarray:
    """Deep samples on 16 bits, so that the last code is 65535."""
    return samples if bits == 8 else samples << (16 - bits) | samples >> (2 * bits - 16)


def _decode_av1(source: str, crop: Box, bits: int) -> np.ndarray:
    return _widened(imagecodecs.avif_decode(picture.read_bytes(source), index=0)[crop.slices], bits)


def _decode_hevc(source: str, header: Header, bits: int) -> np.ndarray:
    if not (find_spec("pillow_heif") and find_spec("av")):
        raise InputError(f"{source}: HEIF needs a decoder that is not installed. {install_extra('heif')}")
    import pillow_heif

    data = bytearray(picture.read_bytes(source))
    # libheif takes the range of codes from the container, where some Sony cameras state the wrong one.
    if (is_full := _has_full_range(header.first(b"hvcC"))) is not None:
        for name, content, offset in header.properties:
            if name == b"colr" and content.startswith(b"nclx"):
                data[offset + _FULL_RANGE] = 0x80 * is_full
    decoded = pillow_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    return _widened(_transformed(np.asarray(decoded), header, undo=True), bits)


def _has_full_range(configuration: bytes) -> bool | None:
    """What an HEVC stream itself states, if anything."""
    import av
    from av.video.reformatter import ColorRange, ColorTrc

    decoder = av.CodecContext.create("hevc", "r")
    decoder.extradata = configuration
    decoder.open()
    if decoder.color_range == ColorRange.JPEG:
        return True
    return None if decoder.color_trc == ColorTrc.UNSPECIFIED else False
