"""Decode a TIFF strip a few rows at a time, for files that keep a whole panorama in one.

imagecodecs decodes only whole strips.
"""

import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, PREDICTOR

from tilehdr.box import Box

Read = Callable[[int, int], bytes]  # at most this many bytes of the strip, from this offset
_STEP = 2**20  # bytes

_CLEAR, _END = 256, 257
# After a clear code, LZW's code widths follow from the count of codes alone.
_WIDTHS = np.repeat([9, 10, 11, 12], [254, 512, 1024, 3400])
_STARTS = np.cumsum(_WIDTHS) - _WIDTHS


def _copy(read: Read) -> Iterator[bytes]:
    offset = 0
    while data := read(offset, _STEP):
        offset += len(data)
        yield data


def _inflate(read: Read) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    for data in _copy(read):
        while data and not stream.eof:
            yield stream.decompress(data, _STEP)
            data = stream.unconsumed_tail
    yield stream.flush()


def _unxz(read: Read) -> Iterator[bytes]:
    stream = lzma.LZMADecompressor()
    for data in _copy(read):
        while not stream.eof and (data or not stream.needs_input):
            yield stream.decompress(data, _STEP)
            data = b""


def _run_length(header: int) -> int:
    """The bytes of a PackBits run: literal ones, none at all, or one that is repeated."""
    if header < 128:
        return header + 2
    return 1 if header == 128 else 2


def _unpack_bits(read: Read) -> Iterator[bytes]:
    offset = 0
    while data := read(offset, _STEP // 16):
        end = 0
        while end < len(data):  # to the end of the last run that starts in `data`
            end += _run_length(data[end])
        yield bytes(imagecodecs.packbits_decode(read(offset, end)))
        offset += end


def _unlzw(read: Read) -> Iterator[bytes]:
    """Cut the stream at its clear codes, and decode each part as a stream of its own."""
    position = 9  # in bits, past the first clear code
    while True:
        data = read(position // 8, int(_STARTS[-1]) // 8 + 4)
        codes = _lzw_codes(data, position % 8)
        stops = np.flatnonzero((codes == _CLEAR) | (codes == _END))
        count = stops[0] if len(stops) else len(codes)
        if (codes[:count] > _END + np.arange(count)).any():  # imagecodecs crashes on such a first code
            raise ValueError("LZW data refer to a code that does not exist")
        if count:
            yield bytes(imagecodecs.lzw_decode(_lzw_stream(data, position % 8, count)))
        if not len(stops) or codes[count] == _END:
            return
        position += int(_STARTS[count] + _WIDTHS[count])


def _lzw_codes(data: bytes, skipped: int) -> np.ndarray:
    """The codes that follow a clear code, which ends `skipped` bits into `data`."""
    starts = _STARTS + skipped
    starts = starts[starts + _WIDTHS <= 8 * len(data)]
    first, widths = starts // 8, _WIDTHS[: len(starts)]
    padded = np.frombuffer(data + b"\0\0", np.uint8).astype(np.int32)
    three_bytes = padded[first] << 16 | padded[first + 1] << 8 | padded[first + 2]
    return (three_bytes >> (24 - widths - starts % 8)) & ((1 << widths) - 1)


def _lzw_stream(data: bytes, skipped: int, count: int) -> bytes:
    """The first `count` of those codes, between a clear code and an end code."""
    length = int(_STARTS[count - 1] + _WIDTHS[count - 1])
    codes = (int.from_bytes(data, "big") >> (8 * len(data) - skipped - length)) & ((1 << length) - 1)
    end_width = int(_WIDTHS[min(count, len(_WIDTHS) - 1)])
    stream = (((_CLEAR << length) | codes) << end_width) | _END
    bits = 9 + length + end_width
    padding = -bits % 8
    return (stream << padding).to_bytes((bits + padding) // 8, "big")


def check_start(compression: int, data: bytes) -> None:
    """Guard a decoder of whole pieces against the damage that crashes it."""
    if compression == COMPRESSION.LZW and len(data) > 2 and data[0] == _CLEAR >> 1:
        second_code = (int.from_bytes(data[:3], "big") >> 6) % 2**9
        if second_code > _END:
            raise ValueError("LZW data start with a code that does not exist")


DECODERS = {
    COMPRESSION.NONE: _copy,
    COMPRESSION.LZW: _unlzw,
    COMPRESSION.DEFLATE: _inflate,
    COMPRESSION.ADOBE_DEFLATE: _inflate,
    COMPRESSION.PACKBITS: _unpack_bits,
    COMPRESSION.LZMA: _unxz,
}


class StripStream:
    """One strip's rows. Reading on is cheap; going back starts again from the top."""

    def __init__(self, page: Any, read: Read) -> None:
        self.page, self.read = page, read
        self.row_bytes = -(-page.imagewidth * page.shaped[-1] * page.bitspersample // 8)
        self._rewind()

    def _rewind(self) -> None:
        self.chunks = DECODERS[self.page.compression](self.read)
        self.row, self.buffer = 0, bytearray()

    def fill(self, target: np.ndarray, part: Box) -> None:
        if part.top < self.row:
            self._rewind()
        step = max(1, _STEP // self.row_bytes)
        while self.row < part.top:
            self._take(min(step, part.top - self.row))
        for start in range(0, len(target), step):
            rows = target[start : start + step]
            rows[...] = self._samples(self._take(len(rows)), len(rows))[:, part.left : part.right]

    def _take(self, rows: int) -> bytearray:
        size = rows * self.row_bytes
        while len(self.buffer) < size:
            if (chunk := next(self.chunks, None)) is None:
                raise ValueError("a strip ends before its last row")
            self.buffer += chunk
        data, self.buffer = self.buffer[:size], self.buffer[size:]
        self.row += rows
        return data

    def _samples(self, data: bytearray, rows: int) -> np.ndarray:
        page = self.page
        if page.bitspersample % 8:
            values = imagecodecs.packints_decode(
                data, page.dtype, page.bitspersample, runlen=page.imagewidth * page.shaped[-1]
            )
        elif page.predictor in (PREDICTOR.NONE, PREDICTOR.HORIZONTAL):
            values = np.frombuffer(data, page.dtype.newbyteorder(page.parent.byteorder)).astype(page.dtype)
        else:  # the floating-point predictor fixes the byte order itself
            values = np.frombuffer(data, page.dtype)
        values = values.reshape(rows, page.imagewidth, -1)
        if page.predictor == PREDICTOR.NONE:
            return values
        return tifffile.TIFF.UNPREDICTORS[page.predictor](values, axis=-2)
