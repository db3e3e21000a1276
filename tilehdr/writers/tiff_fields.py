"""The parts of a TIFF structure that TIFF, DNG and EXIF share.

These are packed here because tifffile writes no EXIF or GPS directory.
"""

import math
import struct
from typing import BinaryIO

import numpy as np
from tifffile import COMPRESSION, PLANARCONFIG, SAMPLEFORMAT, TIFF

from tilehdr.formats.ifd import Field, Kind

HEADER_BYTES = 8


def header(main_at: int) -> bytes:
    """The start of a little-endian file whose main directory is at that offset."""
    return struct.pack("<2sHI", b"II", 42, main_at)


def append(file: BinaryIO, data: bytes | bytearray) -> int:
    """Write `data`, keep the next offset even, and return where it starts."""
    offset = file.tell()
    size = file.write(data)
    file.write(b"\0" * (size % 2))
    return offset


def by_code(**fields: Field) -> dict[int, Field]:
    """Fields given by their names in TIFF."""
    return {TIFF.TAGS[name]: field for name, field in fields.items()}


def image_fields(shape: tuple[int, ...], dtype: np.typing.DTypeLike, photometric: int) -> dict[int, Field]:
    """The size and the samples of a (y, x) or (y, x, sample) image."""
    samples, dtype = math.prod(shape[2:]), np.dtype(dtype)
    fields = by_code(
        ImageWidth=(Kind.LONG, shape[1]),
        ImageLength=(Kind.LONG, shape[0]),
        BitsPerSample=(Kind.SHORT, [8 * dtype.itemsize] * samples),
        PhotometricInterpretation=(Kind.SHORT, photometric),
        SamplesPerPixel=(Kind.SHORT, samples),
        PlanarConfiguration=(Kind.SHORT, PLANARCONFIG.CONTIG),
    )
    if dtype.kind == "f":
        fields |= by_code(SampleFormat=(Kind.SHORT, [SAMPLEFORMAT.IEEEFP] * samples))
    return fields


def strip_fields(
    offsets: np.typing.ArrayLike, sizes: np.typing.ArrayLike, rows: int, compression: int = COMPRESSION.NONE
) -> dict[int, Field]:
    """Where one strip is in the file, or several."""
    return by_code(
        Compression=(Kind.SHORT, compression),
        StripOffsets=(Kind.LONG, offsets),
        RowsPerStrip=(Kind.LONG, rows),
        StripByteCounts=(Kind.LONG, sizes),
    )
