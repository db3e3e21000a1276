"""DNG's ProfileGainTableMap: a phone's local tone mapping, which its BaselineExposure counts on. Results carry it."""

import struct

import numpy as np

from tilehdr.box import Box
from tilehdr.formats.exif import TagTable
from tilehdr.formats.ifd import Directory, Kind
from tilehdr.sensor.opcodes import moved_grid

# The first version stands beside the raw image, and the second in the main directory.
FIRST: TagTable = {"ProfileGainTableMap": (52525, Kind.UNDEFINED, 0)}
SECOND: TagTable = {"ProfileGainTableMap2": (52544, Kind.UNDEFINED, 0)}

_GRID = "2I4d"  # rows and columns; the spacing and the origin of each, as shares of the image
_HEADERS = {"ProfileGainTableMap": _GRID + "I5f", "ProfileGainTableMap2": _GRID + "I5fI3f"}
_GAIN_BYTES = {0: 1, 1: 2, 2: 2, 3: 4}  # for each data type of the second version
_MOST_BYTES = 2**23


def read_table(directory: Directory, name: str) -> bytes:
    """A table in the little-endian order of results. Empty if it is absent or malformed."""
    data, order = directory.data((FIRST | SECOND)[name][0], _MOST_BYTES), directory.tiff.byteorder
    header = struct.Struct(order + _HEADERS[name])
    if len(data) < header.size:
        return b""
    fields = header.unpack_from(data)
    size = 4 if name in FIRST else _GAIN_BYTES.get(fields[12], 0)
    count = fields[0] * fields[1] * fields[6]
    if not 0 < count * size <= len(data) - header.size:
        return b""
    gains = np.frombuffer(data, f"{order}u{size}", count, header.size)
    return struct.pack("<" + _HEADERS[name], *fields) + gains.astype(f"<u{size}").tobytes()


def carried(table: bytes, shape: tuple[int, int], crop: Box) -> bytes:
    """A table from `read_table`, moved from an image of `shape` to its part `crop`."""
    if not table or crop == Box.of(shape):
        return table
    rows, columns, *grid = struct.unpack_from("<" + _GRID, table)
    moved = struct.pack("<" + _GRID, rows, columns, *moved_grid(grid, shape, crop))
    return moved + table[len(moved) :]
