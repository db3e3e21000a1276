"""PNG pictures."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import BinaryIO

import imagecodecs
import numpy as np

from tilehdr.formats.limits import MAX_TAG_BYTES
from tilehdr.readers import picture
from tilehdr.readers.image_file import ImageFile
from tilehdr.storage.sources import damaged, open_source, reading, size_of

_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}  # by colour type
_PIXELS_PER_BYTE = 8 * 1032  # Deflate's limit, at one bit a pixel
_KEYWORDS = (b"XML:com.adobe.xmp", b"Raw profile type exif", b"Raw profile type APP1")
_UNIT = 100_000  # of gAMA and cHRM


def open_image_files(source: str) -> AbstractContextManager[list[ImageFile]]:
    with open_source(source) as file, reading(source):
        chunks = dict(_chunks(source, file))
        width, height, bits, colour_type = struct.unpack_from(">IIBB", chunks[b"IHDR"])
        palette = chunks.get(b"PLTE", b"")
        is_grey = colour_type == 3 and palette[::3] == palette[1::3] == palette[2::3]
        shape, dtype = (height, width, 1 if is_grey else _SAMPLES[colour_type]), "uint16" if bits == 16 else "uint8"

        def decode() -> np.ndarray:
            return imagecodecs.png_decode(picture.read_bytes(source))

        image = picture.whole_picture(source, "PNG", shape, dtype, decode, _PIXELS_PER_BYTE)
        # With no statement, 16 bits may well be linear, and the pixels are asked.
        image = replace(image, encoding="srgb" if bits < 16 else "")
        exif = chunks.get(b"eXIf") or _raw_profile(chunks, b"exif") or _raw_profile(chunks, b"APP1")
        image = picture.with_metadata(image, exif, chunks.get(b"XML:com.adobe.xmp", b""))
        return nullcontext([_with_colour(image, chunks)])


def _chunks(source: str, file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    """The name and data of each chunk but the pixels. Metadata in text comes by its keyword, and inflated."""
    size, place = size_of(file), 8
    while place + 12 <= size:
        file.seek(place)
        length, name = struct.unpack(">I4s", file.read(8))
        if name == b"IEND":
            return
        if not name.isalpha():
            break
        place += length + 12
        if name != b"IDAT" and length <= MAX_TAG_BYTES:
            data = file.read(length)
            if name in (b"tEXt", b"zTXt", b"iTXt"):
                keyword, _, text = data.partition(b"\0")
                if keyword not in _KEYWORDS:  # Each may inflate a thousandfold.
                    continue
                is_deflated = name == b"zTXt" or (name == b"iTXt" and text[:1] == b"\1")
                text = text[2:].split(b"\0", 2)[-1] if name == b"iTXt" else text[is_deflated:]
                name, data = keyword, _inflated(text) if is_deflated else text
            yield name, data
    raise damaged(source, "its end is missing")


def _inflated(data: bytes) -> bytes:
    with suppress(zlib.error):
        return zlib.decompressobj().decompress(data, 4 * MAX_TAG_BYTES)
    return data


def _raw_profile(chunks: dict[bytes, bytes], name: bytes) -> bytes:
    """Metadata as ImageMagick, GIMP and darktable keep it: a name, a length, and lines of hexadecimal digits."""
    with suppress(ValueError):
        return bytes.fromhex(b"".join(chunks.get(b"Raw profile type " + name, b"").split()[2:]).decode())
    return b""


def _with_colour(image: ImageFile, chunks: dict[bytes, bytes]) -> ImageFile:
    """By the standard's order of precedence."""
    if b"cICP" in chunks:
        return picture.with_code_points(image, *chunks[b"cICP"][:2])
    if b"iCCP" in chunks:
        camera = replace(image.frame.camera, xyz_to_camera=None, neutral=None)
        profile = _inflated(chunks[b"iCCP"].partition(b"\0")[2][1:])
        return replace(image, frame=replace(image.frame, camera=camera), profile=profile)
    if b"sRGB" in chunks:
        return picture.with_code_points(image, 1, 13)
    power = int.from_bytes(chunks.get(b"gAMA", b"")) / _UNIT
    encoding = image.encoding if not 0.2 < power < 1.01 else "linear" if power > 0.99 else f"{1 / power:.3g}"
    white_first = (np.frombuffer(chunks.get(b"cHRM", b""), ">u4") / _UNIT).tolist()
    return picture.with_colour(image, encoding, (*white_first[2:], *white_first[:2]) if any(white_first) else None)
