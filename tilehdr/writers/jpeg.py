"""JPEG, a band of rows at a time.

imagecodecs and OpenCV take only whole pictures. OpenImageIO streams, but the EXIF that it writes is malformed, and it
cannot add the segments of a gain map.
"""

import struct
from functools import partial
from typing import BinaryIO

import imagecodecs
import numpy as np

from tilehdr.develop.blocks import ROWS, run_ahead
from tilehdr.develop.colour import encode
from tilehdr.writers.bands import BandWriter
from tilehdr.writers.request import Request
from tilehdr.writers.writer import Source

APP1, APP2 = 0xE1, 0xE2
_FRAME, _RESTART, _SCAN, _INTERVAL, _JFIF = 0xC0, 0xD0, 0xDA, 0xDD, 0xE0
_START, _END = b"\xff\xd8", b"\xff\xd9"
_MOST_SEGMENT_BYTES = 65533


class JpegWriter(BandWriter):
    def samples(self, light: np.ndarray) -> np.ndarray:
        return encode(light[..., :3], np.uint8)

    def join(self, source: Source, file: BinaryIO) -> None:
        request = self.request
        segments = description(request) + (xmp_segment(request.xmp) if request.xmp else b"")
        stream, compress = (
            JpegStream(file, request.picture_shape, segments),
            partial(encode_jpeg, quality=request.look.quality),
        )
        for _, jpeg in run_ahead(compress, self.bands(source), source.workers):
            stream.write(jpeg)


def segment(marker: int, data: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(data) + 2) + data


def xmp_segment(packet: bytes) -> bytes:
    return segment(APP1, b"http://ns.adobe.com/xap/1.0/\0" + packet)


def profile_segment(request: Request) -> bytes:
    return segment(APP2, b"ICC_PROFILE\0\1\1" + request.profile)


def description(request: Request) -> bytes:
    """The EXIF and colour profile segments."""
    exif = b"Exif\0\0" + request.exif_block()
    profile = profile_segment(request)
    return profile if len(exif) > _MOST_SEGMENT_BYTES else segment(APP1, exif) + profile


class JpegStream:
    """Writes one JPEG from the JPEGs of its `strips`.

    libjpeg encodes each strip as an image of its own, with the standard tables. A restart marker resets a decoder
    just as the start of an image does, so the strips' data can be joined under one header. A restart interval holds
    at most 65,535 blocks, and the widest strip has 65,504.
    """

    def __init__(self, file: BinaryIO, shape: tuple[int, int], segments: bytes) -> None:
        self._file, self._shape, self._strips = file, shape, 0
        file.write(_START + segments)

    def write(self, jpeg: bytes) -> None:
        tables, scan, data = _parts(jpeg)
        if self._strips:
            self._file.write(bytes([0xFF, _RESTART + (self._strips - 1) % 8]))
        else:
            self._write_header(tables, scan)
        self._file.write(data)
        self._strips += 1
        if self._strips * ROWS >= self._shape[0]:
            self._file.write(_END)

    def _write_header(self, tables: list[tuple[int, bytes]], scan: bytes) -> None:
        for marker, data in tables:
            if marker == _FRAME:
                data = data[:1] + struct.pack(">H", self._shape[0]) + data[3:]
            if marker != _JFIF:
                self._file.write(segment(marker, data))
        blocks_in_strip = -(-self._shape[1] // 8) * ROWS // 8
        self._file.write(segment(_INTERVAL, struct.pack(">H", blocks_in_strip)) + segment(_SCAN, scan))


def encode_jpeg(samples: np.ndarray, quality: int, segments: bytes = b"") -> bytes:
    """A whole JPEG with colour at full resolution."""
    subsampling = "444" if samples.ndim == 3 else None
    samples = samples.copy()  # imagecodecs wants packed strides, even along an axis of one pixel
    jpeg = bytes(imagecodecs.jpeg8_encode(samples, quality, subsampling=subsampling, optimize=False))
    after_jfif = len(_START) + 2 + int.from_bytes(jpeg[4:6])  # JFIF's marker, then its length
    return jpeg[:after_jfif] + segments + jpeg[after_jfif:]


def _parts(jpeg: bytes) -> tuple[list[tuple[int, bytes]], bytes, bytes]:
    """The segments before the scan, the scan's header, and its coded data."""
    tables: list[tuple[int, bytes]] = []
    place = len(_START)
    while True:
        marker, length = struct.unpack_from(">xBH", jpeg, place)
        data, place = jpeg[place + 4 : place + 2 + length], place + 2 + length
        if marker == _SCAN:
            return tables, data, jpeg[place : -len(_END)]
        tables.append((marker, data))
