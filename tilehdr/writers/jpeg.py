"""JPEG, a band of rows at a time.

imagecodecs and OpenCV take only whole pictures. OpenImageIO streams, but the EXIF that it writes is malformed, and it
cannot add the segments of a gain map.
"""

import struct
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from tilehdr.writers.export import Export
from tilehdr.writers.request import Request

APP1, APP2 = 0xE1, 0xE2
_FRAME, _RESTART, _SCAN, _INTERVAL, _JFIF = 0xC0, 0xD0, 0xDA, 0xDD, 0xE0
_START, _END = b"\xff\xd8", b"\xff\xd9"
_MOST_SEGMENT_BYTES = 65533
_STRIP = 64  # rows; a restart interval holds at most 65,535 blocks, and the widest strip has 65,504


def write_jpeg(request: Request, path: Path) -> None:
    export = Export.of(request)
    with path.open("wb") as file:
        stream = JpegStream(file, export.picture.shape, export.look.quality, description(export))
        for band in export.bands():
            stream.write(band)


def segment(marker: int, data: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(data) + 2) + data


def profile_segment(export: Export) -> bytes:
    return segment(APP2, b"ICC_PROFILE\0\1\1" + export.profile)


def description(export: Export) -> bytes:
    """The EXIF and colour profile segments."""
    exif = b"Exif\0\0" + export.exif_block()
    profile = profile_segment(export)
    return profile if len(exif) > _MOST_SEGMENT_BYTES else segment(APP1, exif) + profile


class JpegStream:
    """Writes one JPEG from bands whose heights, but for the last, are multiples of 64.

    libjpeg encodes each strip as an image of its own, with the standard tables. A restart marker resets a decoder
    just as the start of an image does, so the strips' data can be joined under one header.
    """

    def __init__(self, file: BinaryIO, shape: tuple[int, int], quality: int, segments: bytes) -> None:
        self._file, self._height, self._quality = file, shape[0], quality
        self._rows = 0
        file.write(_START + segments)

    def write(self, band: np.ndarray) -> None:
        for top in range(0, len(band), _STRIP):
            strip = band[top : top + _STRIP]
            tables, scan, data = _parts(encode_jpeg(strip, self._quality))
            if self._rows:
                self._file.write(bytes([0xFF, _RESTART + (self._rows // _STRIP - 1) % 8]))
            else:
                self._write_header(tables, scan, band.shape[1])
            self._file.write(data)
            self._rows += len(strip)
        if self._rows == self._height:
            self._file.write(_END)

    def _write_header(self, tables: list[tuple[int, bytes]], scan: bytes, width: int) -> None:
        for marker, data in tables:
            if marker == _FRAME:
                data = data[:1] + struct.pack(">H", self._height) + data[3:]
            if marker != _JFIF:
                self._file.write(segment(marker, data))
        blocks_in_strip = -(-width // 8) * _STRIP // 8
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
