"""Windows of one image in a TIFF or DNG file, in bounded memory and from any thread.

tifffile gives windows only through zarr, which is slow to import, and holds a whole strip to give any part of it.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, FILETYPE, PHOTOMETRIC, PREDICTOR

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats import jpeg_header, limits
from tilehdr.formats.windows import Windows
from tilehdr.readers import tiff_strips
from tilehdr.storage.sources import damaged, is_url, open_source, reading

# Without a handler, Python prints tifffile's remarks on odd tags.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

# The most that each compression can shrink data. For the others, _OTHER_RATIO is above that of any real image.
_BEST_RATIO = {
    COMPRESSION.NONE: 1,
    COMPRESSION.PACKBITS: 65,
    COMPRESSION.JPEG: 600,
    COMPRESSION.DEFLATE: 1040,
    COMPRESSION.ADOBE_DEFLATE: 1040,
    COMPRESSION.LZW: 2800,
}
_OTHER_RATIO = 50_000
_RAW_COMPRESSIONS = {9: "GoPro's VC-5 compression"}
_CALL_BYTES = 2**14  # that can be read in the time of one more call
_BUFFER_BYTES = 2**19  # which stay in the processor's cache
_LARGE_STRIP = 2**24  # bytes, from which a strip is decoded a few rows at a time


@contextmanager
def open_tiff(source: str) -> Iterator[tifffile.TiffFile]:
    with open_source(source) as file:
        with reading(source):
            tiff = tifffile.TiffFile(file, name="frame", is_ome=False, is_lsm=False, is_ndpi=False, is_scanimage=False)
        with tiff:
            if not tiff.pages:
                raise damaged(source, "it ends before its list of tags")
            yield tiff


def full_images(tiff: tifffile.TiffFile) -> Iterator[Any]:
    """Every image that is no preview, reduced copy or mask, nested ones too."""
    top: Any
    for top in islice(tiff.pages, 2 * limits.MAX_FRAMES):
        for page in (top, *(top.pages or ())):
            if page.subfiletype in (FILETYPE.UNDEFINED, FILETYPE.PAGE):
                yield page


def _is_plain(page: Any) -> bool:
    """Whether samples lie in the file as they do in memory."""
    is_coded = page.compression != COMPRESSION.NONE or page.predictor != PREDICTOR.NONE
    return not is_coded and page.bitspersample == 8 * page.dtype.itemsize


def _piece_shape(page: Any) -> tuple[int, int]:
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return min(page.rowsperstrip, page.imagelength), page.imagewidth


def _piece_bytes(page: Any) -> int:
    rows, columns = _piece_shape(page)
    return rows * columns * page.shaped[-1] * page.dtype.itemsize


def _can_stream(page: Any) -> bool:
    return not page.is_tiled and page.compression in tiff_strips.DECODERS and page.bitspersample != 24


def access(source: str, page: Any, whole_bytes: int) -> tuple[bool, bool]:
    """Whether to read an image by windows, and whether those should be bands. Up to `whole_bytes`, decode it once."""
    if _is_plain(page) and (page.is_tiled or not is_url(source)):
        return True, False
    windowed = page.nbytes > whole_bytes and (_can_stream(page) or _piece_bytes(page) <= limits.WHOLE_BYTES)
    return windowed, windowed and not page.is_tiled


def undecodable(source: str, compression: str) -> InputError:
    """For a RAW file that is sound, as far as can be told."""
    return InputError(
        f"{source}: uses {compression}, which tilehdr cannot decode. "
        "Convert it to DNG, for example with Adobe's free DNG Converter."
    )


def piece_start(page: Any, count: int) -> bytes:
    """The first bytes of an image's first tile or strip that has any."""
    index = next((index for index, size in enumerate(page.databytecounts) if size), None)
    return b"" if index is None else _piece_data(page, nullcontext(), index, 0, count)


def check_page(source: str, page: Any) -> None:
    """Refuse an image that cannot be decoded, or that the file is too short to hold."""
    height, width = page.imagelength, page.imagewidth
    limits.check_size(source, (height, width))
    if page.dtype is None or page.dtype.kind not in "uif" or page.imagedepth != 1 or page.samplesperpixel > 16:
        raise InputError(f"{source}: this kind of sample is not supported. Export 16-bit or floating-point pixels.")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        if page.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW):
            raise undecodable(source, _RAW_COMPRESSIONS.get(page.compression, f"compression {int(page.compression)}"))
        raise InputError(f"{source}: compression {int(page.compression)} is not supported. Save it uncompressed.")
    rows, columns = _piece_shape(page)
    pieces = -(-height // rows) * -(-width // columns) * page.shaped[0]
    offsets, counts = page.dataoffsets, page.databytecounts
    if min(len(offsets), len(counts)) < pieces:
        raise damaged(source, f"its header claims {width}×{height} pixels but lists data for fewer")
    size = page.parent.filehandle.size
    end = max(offset + count for offset, count in zip(offsets, counts, strict=False))
    if end > size:
        raise damaged(source, f"it is truncated: {size:,} bytes of at least {end:,}")
    if _piece_bytes(page) > limits.MAX_PIECE_BYTES and not _can_stream(page):
        raise InputError(f"{source}: pieces of {columns}×{rows} pixels are too large. Save it in tiles of 512×512.")
    height, width = max(height, rows), max(width, columns)  # a tile is stored whole, even if the image is smaller
    claimed = height * width * page.samplesperpixel * page.bitspersample // 8
    if claimed > min(size, sum(counts)) * _BEST_RATIO.get(page.compression, _OTHER_RATIO):
        raise limits.too_short(source, (height, width), size)


def page_windows(source: str, page: Any) -> Windows:
    """The stored samples, as (y, x) or (y, x, sample)."""
    shape = (page.imagelength, page.imagewidth, page.samplesperpixel)
    return Windows(shape if shape[2] > 1 else shape[:2], page.dtype, _Pieces(source, page).read)


class _Pieces:
    """Assembles windows from the tiles or strips that they touch."""

    def __init__(self, source: str, page: Any) -> None:
        self.source, self.page = source, page
        self.rows, self.columns = _piece_shape(page)
        self.planes, self.samples = page.shaped[0], page.shaped[-1]
        self.lock = threading.RLock()
        self.streams: dict[int, tiff_strips.StripStream] = {}
        # Each plane's last piece, with its index, since successive bands share a strip.
        self.last: dict[int, tuple[int, np.ndarray]] = {}
        with reading(source):
            self.decoder = page.decode  # made now, because making it is not thread-safe

    def read(self, box: Box) -> np.ndarray:
        page, rows, columns = self.page, self.rows, self.columns
        down, across = -(-page.imagelength // rows), -(-page.imagewidth // columns)
        window = np.empty((*box.shape, page.samplesperpixel), page.dtype)
        with reading(self.source):
            for row in range(box.top // rows, -(-box.bottom // rows)):
                for column in range(box.left // columns, -(-box.right // columns)):
                    piece = Box(row * rows, column * columns, (row + 1) * rows, (column + 1) * columns)
                    part = piece.intersect(box)
                    target = window[part.relative_to(box).slices]
                    for plane in range(self.planes):
                        samples = target[..., plane * self.samples : (plane + 1) * self.samples]
                        self._fill(samples, plane, (plane * down + row) * across + column, part.relative_to(piece))
        return window if page.samplesperpixel > 1 else window[..., 0]

    def _fill(self, target: np.ndarray, plane: int, index: int, part: Box) -> None:
        if not self.page.databytecounts[index]:  # a sparse file leaves empty tiles out
            target[...] = 0
        elif _is_plain(self.page):
            self._fill_plain(target, index, part)
        elif _can_stream(self.page) and _piece_bytes(self.page) > _LARGE_STRIP and part.shape[0] < self.rows:
            self._fill_streamed(target, index, part)
        else:
            target[...] = self._decoded(plane, index)[part.slices]

    def _decoded(self, plane: int, index: int) -> np.ndarray:
        last = self.last.get(plane)
        if last and last[0] == index:
            return last[1]
        data = _piece_data(self.page, self.lock, index, 0, self.page.databytecounts[index])
        tiff_strips.check_start(self.page.compression, data)
        if self.page.compression in (COMPRESSION.JPEG, COMPRESSION.JPEG_LOSSY):
            jpeg_header.check_samples(data, self.rows * self.columns * self.samples)
        (piece,), _, _ = self.decoder(data, index, jpegtables=self.page.jpegtables)
        self.last[plane] = index, piece
        return piece

    def _fill_streamed(self, target: np.ndarray, index: int, part: Box) -> None:
        with self.lock:
            if index not in self.streams:
                read = partial(_piece_data, self.page, self.lock, index)
                self.streams[index] = tiff_strips.StripStream(self.page, read)
            self.streams[index].fill(target, part)
            if part.bottom == self.rows:
                del self.streams[index]

    def _fill_plain(self, target: np.ndarray, index: int, part: Box) -> None:
        stored = self.page.dtype.newbyteorder(self.page.parent.byteorder)
        pixel = self.samples * stored.itemsize
        row_bytes = self.columns * pixel
        start = self.page.dataoffsets[index] + part.top * row_bytes
        if part.bottom * row_bytes > self.page.databytecounts[index]:
            raise damaged(self.source, "a strip or tile is shorter than its pixels")
        if target.flags.c_contiguous and stored.isnative and part.shape[1] == self.columns:
            self._read_into(target, start)
        elif self.page.is_tiled or row_bytes - part.shape[1] * pixel < _CALL_BYTES:
            rows = np.empty((max(min(_BUFFER_BYTES // row_bytes, len(target)), 1), self.columns, self.samples), stored)
            for top in range(0, len(target), len(rows)):
                some = rows[: len(target) - top]
                self._read_into(some, start + top * row_bytes)
                target[top : top + len(some)] = some[:, part.left : part.right]
        else:
            rows = np.empty(target.shape, stored)
            for y, row in enumerate(rows):
                self._read_into(row, start + y * row_bytes + part.left * pixel)
            target[...] = rows

    def _read_into(self, array: np.ndarray, offset: int) -> None:
        file = self.page.parent.filehandle
        with self.lock:
            file.seek(offset)
            if file.readinto(array.data.cast("B")) < array.nbytes:
                raise damaged(self.source, "it is truncated")


def _piece_data(page: Any, lock: Any, index: int, offset: int, count: int) -> bytes:
    with lock:
        page.parent.filehandle.seek(page.dataoffsets[index] + offset)
        return page.parent.filehandle.read(max(0, min(count, page.databytecounts[index] - offset)))
