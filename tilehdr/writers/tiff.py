"""TIFF in the form that every program opens: uncompressed strips, with EXIF.

tifffile writes no EXIF directory, so it serves only for the BigTIFF pyramid.
"""

from typing import BinaryIO

import numpy as np
from tifffile import PHOTOMETRIC

from tilehdr.formats.ifd import Kind, pack_directory
from tilehdr.writers.bands import BandWriter
from tilehdr.writers.bigtiff import BigTiffWriter, alpha_kind
from tilehdr.writers.request import Request
from tilehdr.writers.tiff_fields import HEADER_BYTES, by_code, header, image_fields, strip_fields
from tilehdr.writers.writer import FileWriter, Source

LARGEST_PLAIN_SIDE = 16384
_MOST_PLAIN_BYTES = 2**32 - 2**24  # of samples, which leaves room for the tags in a classic TIFF
_STRIP = 16  # rows


def tiff_writer(request: Request) -> FileWriter:
    """A picture too large for this form becomes a BigTIFF with a pyramid."""
    height, width = request.picture_shape
    size = height * width * (3 + request.has_alpha) * request.dtype.itemsize
    is_plain = max(height, width) <= LARGEST_PLAIN_SIDE and size <= _MOST_PLAIN_BYTES
    return TiffWriter(request) if is_plain else BigTiffWriter(request)


class TiffWriter(BandWriter):
    def join(self, source: Source, file: BinaryIO) -> None:
        request = self.request
        (height, width), channels = request.picture_shape, 3 + request.has_alpha
        row_bytes = width * channels * request.dtype.itemsize
        padding = b"\0" * (height * row_bytes % 2)
        exif_at = HEADER_BYTES + height * row_bytes + len(padding)
        directories, pointers = request.exif_directories(exif_at)
        main_at = exif_at + len(directories)

        tops = np.arange(0, height, _STRIP)
        main = image_fields((height, width, channels), request.dtype, PHOTOMETRIC.RGB)
        main |= strip_fields(HEADER_BYTES + tops * row_bytes, np.diff(tops, append=height) * row_bytes, _STRIP)
        main |= by_code(InterColorProfile=(Kind.UNDEFINED, request.profile)) | request.main_fields() | pointers
        if request.has_alpha:
            main |= by_code(ExtraSamples=(Kind.SHORT, alpha_kind(request)))
        if request.xmp:
            main |= by_code(XMP=(Kind.BYTE, request.xmp))
        file.write(header(main_at))
        for band in self.bands(source):
            file.write(band.astype(request.dtype.newbyteorder("<"), copy=False).data)
        file.write(padding + directories + pack_directory(main, main_at))
