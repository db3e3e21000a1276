"""BMP pictures, in which industrial cameras also keep their 8-bit mosaics."""

import struct
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import imagecodecs
import numpy as np

from tilehdr.errors import InputError
from tilehdr.formats import limits
from tilehdr.readers import picture
from tilehdr.readers.image_file import ImageFile
from tilehdr.storage.sources import open_source, reading, size_of

_FILE_HEADER = 14  # bytes
_UNCOMPRESSED = 0, 3  # plain, and with bit fields
_LATEST_HEADER = 124  # bytes; only this version can hold a profile


def open_image_files(source: str) -> AbstractContextManager[list[ImageFile]]:
    with open_source(source) as file, reading(source):
        size, start = size_of(file), file.read(2048)
        offset, header, width, height, bits, compression, colours = struct.unpack_from("<10xIIii2xHI12xI", start)
        if header < 40 or compression not in _UNCOMPRESSED:
            raise InputError(f"{source}: a compressed or OS/2 bitmap is not supported. Save it as PNG.")
        height = abs(height)  # It is negative where rows run downwards.
        if offset + height * (-(-width * bits // 32) * 4) > size:
            raise limits.too_short(source, (height, width), size)
        palette = start[_FILE_HEADER + header :][: 4 * (colours or 2 ** min(bits, 8))]
        is_grey = bits <= 8 and palette[::4] == palette[1::4] == palette[2::4]
        profile = b""
        if header == _LATEST_HEADER and start[70:74] == b"DEBM":
            place, length = struct.unpack_from("<II", start, 126)
            file.seek(_FILE_HEADER + place)
            profile = file.read(min(length, size))

    def decode() -> np.ndarray:
        return imagecodecs.bmp_decode(picture.read_bytes(source))

    image = picture.whole_picture(source, "BMP", (height, width, 1 if is_grey else 3), "uint8", decode, 8)
    return nullcontext([replace(image, profile=profile, encoding="srgb")])
