"""From a DNG's stored numbers to linear sensor values with one black and one white level for each plane."""

from typing import Any

import numpy as np
from tifffile import COMPRESSION

from tilehdr.box import Box
from tilehdr.formats import dng_tags, jpeg_xl
from tilehdr.formats.ifd import Directory
from tilehdr.formats.windows import per_pixel, shifted, tiled
from tilehdr.readers.tiff_windows import piece_start
from tilehdr.sensor import opcodes
from tilehdr.sensor.layout import Layout
from tilehdr.storage.sources import damaged

_CURVED_WHITE = 65535.0  # the scale that values get once a lossy file's curves are undone


class RawLevels:
    """The levels of one raw image. `crop` lies within the active area, where all the patterns are anchored."""

    def __init__(self, source: str, page: Any, tags: Directory, layout: Layout, active: Box, crop: Box) -> None:
        self.layout, self.corner = layout, (crop.top, crop.left)
        self.table = np.array([] if page.dtype.kind == "f" else tags.integers(dng_tags.LINEARIZATION), np.uint16)
        self.curves = tags.data(dng_tags.OPCODE_TAGS["OpcodeList2"][0])

        self.cell = _black_cell(tags, page.samplesperpixel)
        self.by_row = _repeated(tags.numbers(dng_tags.BLACK_BY_ROW), active.shape[0])
        self.by_column = _repeated(tags.numbers(dng_tags.BLACK_BY_COLUMN), active.shape[1])
        period = layout.period
        repeats = all(np.array_equal(self.cell, np.roll(self.cell, period, axis)) for axis in (0, 1))
        self.uneven = bool(np.ptp(self.by_row) or np.ptp(self.by_column) or not repeats)  # within a plane
        first_cell = tiled(self.cell, shifted(Box(0, 0, period, period), self.corner))
        self.stated_black = tuple((first_cell.ravel() + self.by_row.mean() + self.by_column.mean()).tolist())

        whites = tags.numbers(dng_tags.WHITE)[: page.samplesperpixel] or [_usual_white(page, self.table.size > 0)]
        self.stated_white = tuple(np.resize(whites, layout.planes).astype(float).tolist())
        if min(np.subtract(self.stated_white, self.stated_black)) < 1e-9:
            raise damaged(source, "its white level is not above its black level")

        self.stretch = _stretch(page, self.table.size - 1 if self.table.size else max(whites))
        self.curved = opcodes.has_curves(self.curves)
        self.black = (0.0,) * layout.planes if self.curved else self.stated_black
        self.white = (_CURVED_WHITE,) * layout.planes if self.curved else self.stated_white
        small = page.dtype.kind == "u" and page.dtype.itemsize <= 2
        self.dtype = np.dtype(np.uint16 if small and not self.curved and not self.uneven else np.float32)

    def linear(self, stored: np.ndarray, box: Box) -> np.ndarray:
        """The sensor values of the window at `box` in the frame."""
        if self.stretch != 1:
            stored = np.rint(stored * np.float32(self.stretch)).astype(np.uint16)
        values = (self.table.take(stored, mode="clip") if self.table.size else stored).astype(self.dtype, copy=False)
        if stored.dtype.kind == "f":
            values[np.isinf(values)] = np.nan
        if not self.uneven and not self.curved:
            return values
        place = shifted(box, self.corner)
        black = per_pixel(self.stated_black, self.layout, box)
        planes = values.reshape(*box.shape, -1)
        if self.uneven:
            planes -= tiled(self.cell.astype(np.float32), place)
            planes -= self.by_row[place.slices[0], None, None]
            planes -= self.by_column[place.slices[1], None]
            values += black
        if self.curved:
            values -= black
            values /= per_pixel(self.stated_white, self.layout, box) - black
            opcodes.apply_curves(self.curves, planes, place)
            values *= _CURVED_WHITE
        return values


def _repeated(numbers: list[float], count: int) -> np.ndarray:
    return np.resize(numbers, count) if numbers else np.zeros(count)


def _black_cell(tags: Directory, samples: int) -> np.ndarray:
    """The repeating black levels, as (y, x, sample)."""
    repeat = (*(tags.integers(dng_tags.BLACK_REPEAT) or [1, 1]), samples)
    blacks = tags.numbers(dng_tags.BLACK) or [0.0]
    if len(blacks) == 4 and repeat == (1, 1, 1):  # some writers leave the repeat tag out
        repeat = (2, 2, 1)
    return np.reshape(blacks, repeat) if len(blacks) > samples else np.resize(blacks, (1, 1, samples))


def _stretch(page: Any, top: float) -> float:
    """The factor from decoded numbers to stored ones, where the tags expect these to reach `top`.

    Adobe's SDK decodes JPEG XL of 9 to 15 bits to the full range of 16, and imagecodecs does not. A writer that
    expects no such scaling shows it by a `top` that the codestream's own bits can hold.
    """
    if page.compression not in (COMPRESSION.JPEGXL, COMPRESSION.JPEGXL_DNG):
        return 1
    bits = jpeg_xl.integer_depth(piece_start(page, jpeg_xl.HEADER_BYTES))
    return 65535 / (2**bits - 1) if bits and 8 < bits < 16 and top >= 2**bits else 1


def _usual_white(page: Any, linearised: bool) -> float:
    """The white level of a file that states none."""
    if page.dtype.kind == "f":
        return 1
    return 2 ** (16 if linearised else page.bitspersample) - 1
