"""DNG opcode lists: which corrections still hold for a merged, cropped frame, and their new coordinates."""

import math
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tilehdr.box import Box

WARP_RECTILINEAR, WARP_FISHEYE, FIX_VIGNETTE, MAP_TABLE, MAP_POLYNOMIAL, GAIN_MAP = 1, 2, 3, 7, 8, 9
WARP_RECTILINEAR_2 = 14
_AREA = struct.Struct(">4i4I")  # top, left, bottom, right; first plane, planes, row pitch, column pitch


class Opcode(NamedTuple):
    kind: int
    version: int
    flags: int
    parameters: bytes


def parse(data: bytes) -> Iterator[Opcode]:
    """The opcodes of a list, as far as it is intact."""
    offset = 4
    for _ in range(int.from_bytes(data[:4], "big")):
        if offset + 16 > len(data):
            return
        kind, version, flags, size = struct.unpack_from(">4I", data, offset)
        offset += 16 + size
        if offset <= len(data):
            yield Opcode(kind, version, flags, data[offset - size : offset])


def pack(opcodes: list[Opcode]) -> bytes:
    parts = (struct.pack(">4I", *opcode[:3], len(opcode.parameters)) + opcode.parameters for opcode in opcodes)
    return struct.pack(">I", len(opcodes)) + b"".join(parts)


def carried(data: bytes, shape: tuple[int, int], crop: Box) -> bytes:
    """The lens and shading corrections of a list, moved from an image of `shape` to its part `crop`.

    Lists of bad pixels go, since aligning has moved and mended those; so do curves, which reading applies.
    """
    kept = []
    for opcode in parse(data):
        move = _MOVES.get(opcode.kind)
        if crop == Box.of(shape) and (move or opcode.kind == WARP_RECTILINEAR_2):
            kept.append(opcode)
        elif move:
            try:
                kept.append(opcode._replace(parameters=move(opcode.parameters, shape, crop)))
            except (struct.error, ValueError, ArithmeticError):
                continue  # a malformed correction is better left out
    return pack(kept) if kept else b""


def _recentre(parameters: bytes, shape: tuple[int, int], crop: Box) -> tuple[bytes, float]:
    """The optical centre that ends the parameters, within the crop, and the new unit of radius over the old.

    The unit is the distance from the centre to the farthest corner.
    """
    across, down = struct.unpack(">2d", parameters[-16:])
    x, y = across * shape[1], down * shape[0]
    before = math.hypot(max(x, shape[1] - x), max(y, shape[0] - y))
    after = math.hypot(max(x - crop.left, crop.right - x), max(y - crop.top, crop.bottom - y))
    return struct.pack(">2d", (x - crop.left) / crop.shape[1], (y - crop.top) / crop.shape[0]), after / before


def _scaled(coefficients: bytes, ratio: float, powers: list[int]) -> bytes:
    values = np.frombuffer(coefficients, ">f8").reshape(-1, len(powers))
    with np.errstate(all="raise"):
        return (values * ratio ** np.array(powers)).astype(">f8").tobytes()


def _move_warp(parameters: bytes, shape: tuple[int, int], crop: Box) -> bytes:
    centre, ratio = _recentre(parameters, shape, crop)
    return parameters[:4] + _scaled(parameters[4:-16], ratio, [0, 2, 4, 6, 1, 1]) + centre


def _move_fisheye(parameters: bytes, shape: tuple[int, int], crop: Box) -> bytes:
    # The model is a polynomial in atan(r), which has no exact form in another unit; margins change it very little.
    return parameters[:-16] + _recentre(parameters, shape, crop)[0]


def _move_vignette(parameters: bytes, shape: tuple[int, int], crop: Box) -> bytes:
    centre, ratio = _recentre(parameters, shape, crop)
    return _scaled(parameters[:-16], ratio, [2, 4, 6, 8, 10]) + centre


def _first_inside(start: int, pitch: int) -> int:
    """An area's corner picks the colour of a mosaic that it is for, so it moves into the image by whole pitches."""
    return start if start >= 0 else start % pitch


def _move_gain_map(parameters: bytes, shape: tuple[int, int], crop: Box) -> bytes:
    top, left, bottom, right, plane, planes, row_pitch, column_pitch = _AREA.unpack_from(parameters)
    rows, columns, step_y, step_x, origin_y, origin_x = struct.unpack_from(">2I4d", parameters, _AREA.size)
    area = Box(top, left, bottom, right).relative_to(crop)
    height, width = crop.shape
    top, left = _first_inside(area.top, row_pitch), _first_inside(area.left, column_pitch)
    moved = _AREA.pack(
        top, left, min(area.bottom, height), min(area.right, width), plane, planes, row_pitch, column_pitch
    )
    steps = step_y * shape[0] / height, step_x * shape[1] / width
    origin = (origin_y * shape[0] - crop.top) / height, (origin_x * shape[1] - crop.left) / width
    moved += struct.pack(">2I4d", rows, columns, *steps, *origin)
    return moved + parameters[len(moved) :]


_MOVES = {
    WARP_RECTILINEAR: _move_warp,
    WARP_FISHEYE: _move_fisheye,
    FIX_VIGNETTE: _move_vignette,
    GAIN_MAP: _move_gain_map,
}


def has_curves(data: bytes) -> bool:
    return any(opcode.kind in (MAP_TABLE, MAP_POLYNOMIAL) for opcode in parse(data))


def apply_curves(data: bytes, values: np.ndarray, box: Box) -> None:
    """Undo the curves of a lossy DNG, in place, on the (y, x, plane) values from 0 to 1 that lie at `box`."""
    for kind, _, _, parameters in parse(data):
        if kind not in (MAP_TABLE, MAP_POLYNOMIAL):
            continue
        top, left, bottom, right, plane, planes, row_pitch, column_pitch = _AREA.unpack_from(parameters)
        area = Box(top, left, bottom, right)
        area = (box if area.empty else area).relative_to(box)
        rows = slice(_first_inside(area.top, row_pitch), max(area.bottom, 0), row_pitch)
        columns = slice(_first_inside(area.left, column_pitch), max(area.right, 0), column_pitch)
        part = values[rows, columns, plane : plane + planes]
        terms = parameters[_AREA.size + 4 :]  # after their count
        if kind == MAP_TABLE:
            table = np.frombuffer(terms, ">u2")
            part[...] = table.take(np.rint(part * 65535).astype(np.int32), mode="clip") / 65535
        else:
            part[...] = np.polyval(np.frombuffer(terms, ">f8")[8::-1].astype(np.float32), part)
