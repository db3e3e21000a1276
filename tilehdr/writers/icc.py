"""ICC version 4 profiles for the colour spaces that pictures are written in.

imagecodecs can make profiles, but names them all "RGB built-in" and dates them, so that no two files are the same.
"""

import struct

import numpy as np

from tilehdr.develop.colour import SPACES
from tilehdr.sensor.chromaticity import D65, adaptation, xyz_of

_D50 = np.array([0.9642, 1.0, 0.8249])  # the white of the profile connection space
# Parametric curves: ICC's number for the function, and its parameters.
_LINEAR_CURVE = 0, (1.0,)
_SRGB_CURVE = 3, (2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)
_VERSION = 0x04300000  # 4.3
_HEADER_BYTES = 128
_DATE = (2026, 1, 1, 0, 0, 0)  # fixed, so that the same picture gives the same file


def icc_profile(space: str, *, linear: bool = False) -> bytes:
    """A matrix profile, with the sRGB curve unless `linear`."""
    colours = SPACES[space]
    red, green, blue = (adaptation(xyz_of(*D65), _D50) @ colours.to_xyz).T
    function, parameters = _LINEAR_CURVE if linear else _SRGB_CURVE
    curve = _tag(b"para", struct.pack(">H2x", function) + _fixed(parameters))
    tags = {
        b"desc": _text(f"{colours.title}, linear" if linear else colours.title),
        b"cprt": _text("No copyright"),
        b"wtpt": _tag(b"XYZ ", _fixed(_D50)),
        b"chad": _tag(b"sf32", _fixed(adaptation(xyz_of(*colours.white), _D50))),
        b"rXYZ": _tag(b"XYZ ", _fixed(red)),
        b"gXYZ": _tag(b"XYZ ", _fixed(green)),
        b"bXYZ": _tag(b"XYZ ", _fixed(blue)),
        b"rTRC": curve,
        b"gTRC": curve,
        b"bTRC": curve,
    }
    return _profile(tags)


def _profile(tags: dict[bytes, bytes]) -> bytes:
    """A display profile's header, the table of its tags, and their data."""
    start = _HEADER_BYTES + 4 + 12 * len(tags)
    table, body = struct.pack(">I", len(tags)), b""
    for name, data in tags.items():
        table += name + struct.pack(">II", start + len(body), len(data))
        body += data + b"\0" * (-len(data) % 4)
    header = struct.pack(">I4xI12s6H4s28x", start + len(body), _VERSION, b"mntrRGB XYZ ", *_DATE, b"acsp")
    return (header + _fixed(_D50)).ljust(_HEADER_BYTES, b"\0") + table + body


def _tag(kind: bytes, data: bytes) -> bytes:
    return kind + b"\0\0\0\0" + data


def _fixed(numbers: np.typing.ArrayLike) -> bytes:
    return np.rint(np.ravel(numbers) * 65536).astype(">i4").tobytes()


def _text(text: str) -> bytes:
    data = text.encode("utf-16-be")
    return _tag(b"mluc", struct.pack(">II4sII", 1, 12, b"enUS", len(data), 28) + data)
