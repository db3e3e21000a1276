"""PNG, a band of rows at a time.

imagecodecs and OpenCV take only whole pictures. OpenImageIO streams, but the EXIF that it writes is malformed.
"""

import struct
import zlib
from typing import BinaryIO

import numpy as np

from tilehdr.develop.blocks import run_ahead
from tilehdr.writers.bands import BandWriter
from tilehdr.writers.writer import Source

_TRUE_COLOUR, _WITH_ALPHA = 2, 4
_SUB_FILTER = 1  # each byte is stored less the same byte of the pixel before it
_ZLIB_HEADER, _LAST_BLOCK = b"\x78\x01", b"\x03\x00"


class PngWriter(BandWriter):
    def join(self, source: Source, file: BinaryIO) -> None:
        request = self.request
        (height, width), kind = request.picture_shape, _TRUE_COLOUR + _WITH_ALPHA * request.has_alpha
        file.write(b"\x89PNG\r\n\x1a\n")
        _write_chunk(file, b"IHDR", struct.pack(">IIBB3x", width, height, 8 * request.dtype.itemsize, kind))
        if request.look.colour_space == "srgb":
            _write_chunk(file, b"sRGB", b"\0")
        else:
            _write_chunk(file, b"iCCP", b"ICC profile\0\0" + zlib.compress(request.profile))
        _write_chunk(file, b"eXIf", request.exif_block())
        if request.xmp:
            _write_chunk(file, b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + request.xmp)
        start, checksum = _ZLIB_HEADER, zlib.adler32(b"")
        for _, (filtered, data) in run_ahead(_deflated, self.bands(source), source.workers):
            _write_chunk(file, b"IDAT", start + data)
            start, checksum = b"", zlib.adler32(filtered, checksum)
        _write_chunk(file, b"IDAT", _LAST_BLOCK + struct.pack(">I", checksum))
        _write_chunk(file, b"IEND", b"")


def _deflated(strip: np.ndarray) -> tuple[bytes, bytes]:
    """A strip's filtered bytes, and deflate blocks of them that end on a byte, so that the next strip's can follow."""
    # Photographs have few repeats to find, so searching only for runs is much faster and hardly larger.
    compressor, filtered = zlib.compressobj(wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE), _filtered(strip)
    return filtered, compressor.compress(filtered) + compressor.flush(zlib.Z_SYNC_FLUSH)


def _filtered(strip: np.ndarray) -> bytes:
    """Rows as PNG compresses them: the filter's number, then the filtered bytes of big-endian samples."""
    rows = strip.astype(strip.dtype.newbyteorder(">")).view(np.uint8).reshape(len(strip), -1)
    pixel_bytes = strip.shape[2] * strip.itemsize
    filters = np.full((len(rows), 1), _SUB_FILTER, np.uint8)
    return np.hstack([filters, rows[:, :pixel_bytes], rows[:, pixel_bytes:] - rows[:, :-pixel_bytes]]).tobytes()


def _write_chunk(file: BinaryIO, kind: bytes, data: bytes) -> None:
    file.write(struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(data, zlib.crc32(kind))))
