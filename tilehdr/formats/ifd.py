"""TIFF's image file directories: reading one as plain values, and packing one for DNG and EXIF."""

import math
import struct
from enum import IntEnum
from fractions import Fraction
from typing import Any

import numpy as np
import tifffile

from tilehdr.formats.limits import MAX_TAG_BYTES

_MOST_ENTRIES = 1024


class Kind(IntEnum):
    BYTE = 1
    ASCII = 2
    SHORT = 3
    LONG = 4
    RATIONAL = 5
    UNDEFINED = 7
    SRATIONAL = 10


Field = tuple[Kind, Any]  # text, bytes, a number or several


class Directory:
    """The tags at one offset of a TIFF structure. A tag that is absent or damaged reads as empty.

    tifffile's own tags need an image in the directory, and lose the offsets in EXIF, which a maker note depends on.
    """

    def __init__(self, tiff: tifffile.TiffFile, offset: int | None) -> None:
        self.tiff = tiff
        self.tags: dict[int, tuple[int, int, int]] = {}  # code -> the kind, offset and size of its value
        form, file = tiff.tiff, tiff.filehandle
        if not offset or not 0 < offset < file.size - form.tagnosize:
            return
        file.seek(offset)
        count = min(struct.unpack(form.tagnoformat, file.read(form.tagnosize))[0], _MOST_ENTRIES)
        entries = file.read(count * form.tagsize)
        for start in range(0, len(entries) - form.tagsize + 1, form.tagsize):
            code, kind, length, field = struct.unpack_from(form.tagheaderformat, entries, start)
            if kind in tifffile.TIFF.DATA_FORMATS:
                size = length * struct.calcsize("=" + tifffile.TIFF.DATA_FORMATS[kind])
                inline = offset + form.tagnosize + start + form.tagsize - len(field)
                place = inline if size <= len(field) else struct.unpack(form.offsetformat, field)[0]
                if place + size <= file.size:
                    self.tags[code] = kind, place, size

    def __contains__(self, code: int) -> bool:
        return code in self.tags and self.tags[code][2] <= MAX_TAG_BYTES

    def offset(self, code: int) -> int:
        return self.tags[code][1]

    def data(self, code: int, most: int = MAX_TAG_BYTES) -> bytes:
        if code not in self.tags or self.tags[code][2] > most:
            return b""
        _, place, size = self.tags[code]
        self.tiff.filehandle.seek(place)
        return self.tiff.filehandle.read(size)

    def text(self, code: int) -> str:
        data = self.data(code).strip(b"\0 ").split(b"\0")[0].strip()
        try:
            return data.decode()
        except UnicodeDecodeError:
            return data.decode("latin-1")

    def numbers(self, code: int) -> list[float]:
        """A tag's values, with rationals divided out. Cameras write 0/0 for unknown, which reads as 0."""
        if code not in self.tags or self.tags[code][0] == Kind.ASCII:
            return []
        form = tifffile.TIFF.DATA_FORMATS[self.tags[code][0]]
        values = np.frombuffer(self.data(code), self.tiff.byteorder + form[1]).tolist()
        if form[0] == "2":
            values = [top / bottom if bottom else 0.0 for top, bottom in zip(values[::2], values[1::2], strict=True)]
        return values if all(map(math.isfinite, values)) else []

    def integers(self, code: int) -> list[int]:
        return [round(value) for value in self.numbers(code)]

    def number(self, code: int, default: float = 0) -> float:
        return next(iter(self.numbers(code)), default)

    def child(self, code: int) -> "Directory":
        """The directory that a tag points to."""
        return Directory(self.tiff, int(self.number(code)))


def _ratio(value: float, least: int, most: int) -> tuple[int, int]:
    """The nearest fraction whose two parts lie within the limits. NaN, for unknown, is written as 0/0."""
    if math.isnan(value):
        return 0, 0
    value = max(least, min(most, value))
    denominator = max(1, min(10**7, int(most / (abs(value) + 1))))
    return Fraction(value).limit_denominator(denominator).as_integer_ratio()


def _pack_value(kind: Kind, value: Any) -> tuple[int, bytes]:
    """The count and the little-endian bytes of a field."""
    if isinstance(value, str):
        value = value.encode(errors="replace") + b"\0"
    if isinstance(value, bytes):
        return len(value), value
    numbers = np.ravel(value).tolist()
    if kind == Kind.RATIONAL:
        return len(numbers), b"".join(struct.pack("<2I", *_ratio(n, 0, 2**32 - 1)) for n in numbers)
    if kind == Kind.SRATIONAL:
        return len(numbers), b"".join(struct.pack("<2i", *_ratio(n, 1 - 2**31, 2**31 - 1)) for n in numbers)
    dtype = np.dtype({Kind.SHORT: "<u2", Kind.LONG: "<u4"}.get(kind, "u1"))
    return len(numbers), np.clip(np.array(numbers, float), 0, np.iinfo(dtype).max).astype(dtype).tobytes()


def pack_directory(fields: dict[int, Field], offset: int) -> bytes:
    """A little-endian directory, followed by its long values, for the even file offset `offset`."""
    entries, values = struct.pack("<H", len(fields)), b""
    values_at = offset + 2 + 12 * len(fields) + 4
    for code, (kind, value) in sorted(fields.items()):
        count, data = _pack_value(kind, value)
        if len(data) > 4:
            data, values = struct.pack("<I", values_at + len(values)), values + data + b"\0" * (len(data) % 2)
        entries += struct.pack("<HHI4s", code, kind, count, data)
    return entries + b"\0\0\0\0" + values
