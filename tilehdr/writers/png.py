"""PNG, a band of rows at a time.

imagecodecs and OpenCV take only whole pictures. OpenImageIO streams, but the EXIF that it writes is malformed.
"""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tilehdr.writers.export import Export
from tilehdr.writers.request import Request

_TRUE_COLOUR = 2
_SUB_FILTER = 1  # each byte is stored less the same byte of the pixel before it
_STRIP = 32  # rows filtered at once


def write_png(request: Request, path: Path) -> None:
    export = Export.of(request)
    height, width = export.picture.shape
    # Photographs have few repeats to find, so searching only for runs is much faster and hardly larger.
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    with path.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        _write_chunk(file, b"IHDR", struct.pack(">IIBB3x", width, height, 8 * export.dtype.itemsize, _TRUE_COLOUR))
        if export.look.colour_space == "srgb":
            _write_chunk(file, b"sRGB", b"\0")
        else:
            _write_chunk(file, b"iCCP", b"ICC profile\0\0" + zlib.compress(export.profile))
        _write_chunk(file, b"eXIf", export.exif_block())
        for band in export.bands():
            for top in range(0, len(band), _STRIP):
                if data := compressor.compress(_filtered(band[top : top + _STRIP])):
                    _write_chunk(file, b"IDAT", data)
        _write_chunk(file, b"IDAT", compressor.flush())
        _write_chunk(file, b"IEND", b"")


def _filtered(strip: np.ndarray) -> bytes:
    """Rows as PNG compresses them: the filter's number, then the filtered bytes of big-endian samples."""
    rows = strip.astype(strip.dtype.newbyteorder(">")).view(np.uint8).reshape(len(strip), -1)
    pixel_bytes = 3 * strip.itemsize
    filters = np.full((len(rows), 1), _SUB_FILTER, np.uint8)
    return np.hstack([filters, rows[:, :pixel_bytes], rows[:, pixel_bytes:] - rows[:, :-pixel_bytes]]).tobytes()


def _write_chunk(file: BinaryIO, kind: bytes, data: bytes) -> None:
    file.write(struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(data, zlib.crc32(kind))))
