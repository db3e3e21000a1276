"""TIFF in the form that every program opens: uncompressed strips, with EXIF."""

import struct
from pathlib import Path

import numpy as np
import tifffile

from tilehdr.formats.ifd import Kind, pack_directory
from tilehdr.writers.bigtiff import write_bigtiff
from tilehdr.writers.export import Export

LARGEST_PLAIN_SIDE = 16384  # float samples of this size still fit in the 4 GB of a classic TIFF
_HEADER_BYTES = 8
_STRIP = 16  # rows


def write_tiff(export: Export, path: Path) -> None:
    """A picture too large for this form becomes a BigTIFF with a pyramid."""
    height, width = export.picture.shape
    if max(height, width) > LARGEST_PLAIN_SIDE:
        write_bigtiff(export, path)
        return
    row_bytes = width * 3 * export.dtype.itemsize
    tops = np.arange(0, height, _STRIP)
    image = {
        "ImageWidth": (Kind.LONG, width),
        "ImageLength": (Kind.LONG, height),
        "BitsPerSample": (Kind.SHORT, [8 * export.dtype.itemsize] * 3),
        "SampleFormat": (Kind.SHORT, [tifffile.SAMPLEFORMAT["IEEEFP" if export.is_linear else "UINT"]] * 3),
        "SamplesPerPixel": (Kind.SHORT, 3),
        "PlanarConfiguration": (Kind.SHORT, tifffile.PLANARCONFIG.CONTIG),
        "PhotometricInterpretation": (Kind.SHORT, tifffile.PHOTOMETRIC.RGB),
        "Compression": (Kind.SHORT, tifffile.COMPRESSION.NONE),
        "RowsPerStrip": (Kind.LONG, _STRIP),
        "StripOffsets": (Kind.LONG, _HEADER_BYTES + tops * row_bytes),
        "StripByteCounts": (Kind.LONG, np.diff(tops, append=height) * row_bytes),
        "InterColorProfile": (Kind.UNDEFINED, export.profile),
    }
    padding = b"\0" * (height * row_bytes % 2)
    exif_at = _HEADER_BYTES + height * row_bytes + len(padding)
    directories, pointers = export.exif_directories(exif_at)
    main = {tifffile.TIFF.TAGS[name]: field for name, field in image.items()} | export.main_fields() | pointers
    main_at = exif_at + len(directories)
    with path.open("wb") as file:
        file.write(b"II*\0" + struct.pack("<I", main_at))
        for band in export.bands():
            file.write(band.astype(export.dtype.newbyteorder("<"), copy=False).data)
        file.write(padding + directories + pack_directory(main, main_at))
