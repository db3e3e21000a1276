"""TIFF in the form that every program opens: uncompressed strips, with EXIF.

tifffile writes no EXIF directory, so it serves only for the BigTIFF pyramid.
"""

from pathlib import Path

import numpy as np
from tifffile import PHOTOMETRIC

from tilehdr.formats.ifd import Kind, pack_directory
from tilehdr.writers.bigtiff import write_bigtiff
from tilehdr.writers.export import Export
from tilehdr.writers.request import Request
from tilehdr.writers.tiff_fields import HEADER_BYTES, by_code, header, image_fields, strip_fields

LARGEST_PLAIN_SIDE = 16384  # float samples of this size still fit in the 4 GB of a classic TIFF
_STRIP = 16  # rows


def write_tiff(request: Request, path: Path) -> None:
    """A picture too large for this form becomes a BigTIFF with a pyramid."""
    height, width = request.picture_shape
    if max(height, width) > LARGEST_PLAIN_SIDE:
        write_bigtiff(request, path)
        return
    export = Export.of(request)
    row_bytes = width * 3 * export.dtype.itemsize
    padding = b"\0" * (height * row_bytes % 2)
    exif_at = HEADER_BYTES + height * row_bytes + len(padding)
    directories, pointers = export.exif_directories(exif_at)
    main_at = exif_at + len(directories)

    tops = np.arange(0, height, _STRIP)
    main = image_fields((height, width, 3), export.dtype, PHOTOMETRIC.RGB)
    main |= strip_fields(HEADER_BYTES + tops * row_bytes, np.diff(tops, append=height) * row_bytes, _STRIP)
    main |= by_code(InterColorProfile=(Kind.UNDEFINED, export.profile)) | export.main_fields() | pointers
    with path.open("wb") as file:
        file.write(header(main_at))
        for band in export.bands():
            file.write(band.astype(export.dtype.newbyteorder("<"), copy=False).data)
        file.write(padding + directories + pack_directory(main, main_at))
