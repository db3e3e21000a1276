"""JPEG pictures. libjpeg fills what is missing with grey and only warns; simplejpeg passes its warnings on."""

import re
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import imagecodecs
import numpy as np
import simplejpeg

from tilehdr.errors import InputError
from tilehdr.formats import jpeg_header
from tilehdr.readers import picture
from tilehdr.readers.image_file import ImageFile
from tilehdr.storage.sources import damaged, open_source, reading

_APP1, _APP2 = 0xE1, 0xE2
_PIXELS_PER_BYTE = 1024  # A progressive file spends at least a bit on each block of 64.
# What libjpeg says of sound files from some cameras, and of samplings that only its general interface decodes.
_HARMLESS = re.compile(r"\b\d\d? extraneous bytes|Invalid SOS|unknown JFIF|subsampling", re.IGNORECASE)


def open_image_files(source: str) -> AbstractContextManager[list[ImageFile]]:
    with open_source(source) as file, reading(source):
        segments = jpeg_header.read_segments(file)
        bits, height, width, samples = jpeg_header.frame_header(segments)
    if bits != 8 or samples not in (1, 3):
        kind = f"{bits} bits" if bits != 8 else "CMYK or other inks"
        raise InputError(f"{source}: a JPEG with {kind} cannot be merged. Export it as RGB, in 8 bits or as TIFF.")
    decode = partial(_decode, source, samples)
    image = picture.whole_picture(source, "JPEG", (height, width, samples), "uint8", decode, _PIXELS_PER_BYTE)

    def parts(marker: int, name: bytes) -> list[bytes]:
        return [data[len(name) :] for data in segments[marker] if data.startswith(name)]

    # A long profile comes in pieces, each after its number and their count.
    profile = b"".join(part[2:] for part in sorted(parts(_APP2, b"ICC_PROFILE\0")))
    preview = partial(_preview, source, samples, height, width)
    image = replace(image, profile=profile, encoding="srgb", lossy=True, preview=preview)
    exif = next(iter(parts(_APP1, b"Exif\0")), b"")[1:]
    return nullcontext([picture.with_metadata(image, exif, b"".join(parts(_APP1, b"http://ns.adobe.com/xap/1.0/\0")))])


def _decode(source: str, samples: int, height: int = 0, width: int = 0) -> np.ndarray:
    """The picture, at the smallest of libjpeg's scales that has this height and width if they are given."""
    data = picture.read_bytes(source)
    try:
        return simplejpeg.decode_jpeg(data, "RGB" if samples == 3 else "GRAY", min_height=height, min_width=width)
    except ValueError as error:
        if not _HARMLESS.search(str(error)):
            raise
    # Only the first warning is told, so it may hide that the end is missing.
    if b"\xff\xd9" not in data[data.rfind(b"\xff\xda") :]:
        raise damaged(source, "its end is missing")
    return imagecodecs.jpeg8_decode(data)


def _preview(source: str, samples: int, height: int, width: int, factor: int) -> np.ndarray:
    with reading(source):
        return _decode(source, samples, -(-height // factor), -(-width // factor))
