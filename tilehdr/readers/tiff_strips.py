"""Decode a TIFF strip a few rows at a time, for files that keep a whole panorama in one."""

import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from tilehdr.box import Box

Read = Callable[[int, int], bytes]  # at most this many bytes of the strip, from this offset
_STEP = 2**20  # bytes

_LZW = 5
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


def _unpack_bits(read: Read) -> Iterator[bytes]:
    offset = 0
    while data := read(offset, _STEP // 16):
        end = 0
        while end < len(data):  # to the end of the last run that starts in `data`
            end += data[end] + 2 if data[end] < 128 else 1 if data[end] == 128 else 2
        yield bytes(imagecodecs.packbits_decode(read(offset, end)))
        offset += end


def _unlzw(read: Read) -> Iterator[bytes]:
    """Cut the stream at its clear codes, and decode each part as a stream of its own."""
    position = 9  # in bits, past the first clear code
    while True:
        data = read(position // 8, int(_STARTS[-1]) // 8 + 4)
        padded = np.frombuffer(data + b"\0\0", np.uint8).astype(np.int32)
        starts = _STARTS + position % 8
        starts = starts[starts + _WIDTHS <= 8 * len(data)]
        at, widths = starts >> 3, _WIDTHS[: len(starts)]
        codes = (padded[at] << 16 | padded[at + 1] << 8 | padded[at + 2]) >> (24 - widths - (starts & 7))
        codes &= (1 << widths) - 1
        stops = np.flatnonzero((codes == _CLEAR) | (codes == _END))
        count = stops[0] if len(stops) else len(codes)
        if (codes[:count] > _END + np.arange(count)).any():  # imagecodecs crashes on such a first code
            raise ValueError("LZW data refer to a code that does not exist")
        if count:
            length = int(_STARTS[count - 1] + _WIDTHS[count - 1])
            end_width = int(_WIDTHS[min(count, len(_WIDTHS) - 1)])
            bits = int.from_bytes(data, "big") >> (8 * len(data) - position % 8 - length) & (1 << length) - 1
            total = 9 + length + end_width
            part = ((_CLEAR << length | bits) << end_width | _END) << -total % 8
            yield bytes(imagecodecs.lzw_decode(part.to_bytes(-(-total // 8), "big")))
        if not len(stops) or codes[count] == _END:
            return
        position += int(_STARTS[count] + _WIDTHS[count])


def check_start(compression: int, data: bytes) -> None:
    """Guard a decoder of whole pieces against the damage that crashes it."""
    if compression == _LZW and len(data) > 2 and data[0] == 0x80 and int.from_bytes(data[:3], "big") >> 6 & 511 > _END:
        raise ValueError("LZW data start with a code that does not exist")


DECODERS = {1: _copy, _LZW: _unlzw, 8: _inflate, 32773: _unpack_bits, 32946: _inflate, 34925: _unxz}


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
        elif page.predictor in (1, 2):
            values = np.frombuffer(data, page.dtype.newbyteorder(page.parent.byteorder)).astype(page.dtype)
        else:  # the floating-point predictor fixes the byte order itself
            values = np.frombuffer(data, page.dtype)
        values = values.reshape(rows, page.imagewidth, -1)
        return values if page.predictor == 1 else tifffile.TIFF.UNPREDICTORS[page.predictor](values, axis=-2)
