"""DNG opcode lists: which corrections still hold for a merged, cropped frame, and their new coordinates."""

import math
import struct
from collections.abc import Iterator, Sequence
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


class Area(NamedTuple):
    """The samples that an opcode applies to."""

    box: Box  # empty for the whole image
    planes: range
    pitch: tuple[int, int]  # of rows and of columns

    @classmethod
    def of(cls, parameters: bytes) -> "Area":
        *corners, plane, planes, row_pitch, column_pitch = _AREA.unpack_from(parameters)
        if not row_pitch or not column_pitch:
            raise ValueError("an opcode has a pitch of 0")
        return cls(Box(*corners), range(plane, plane + planes), (row_pitch, column_pitch))

    def slices_within(self, window: Box) -> tuple[slice, slice]:
        area = (window if self.box.empty else self.box).relative_to(window)
        rows, columns = self.pitch
        return (
            slice(_first_inside(area.top, rows), max(area.bottom, 0), rows),
            slice(_first_inside(area.left, columns), max(area.right, 0), columns),
        )


class GainMap(NamedTuple):
    area: Area
    spacing: tuple[float, float]  # of the grid's rows and columns, as shares of the image
    origin: tuple[float, float]
    gains: np.ndarray  # (row, column, plane)

    @classmethod
    def of(cls, parameters: bytes) -> "GainMap":
        rows, columns, down, across, top, left, planes = struct.unpack_from(">2I4dI", parameters, _AREA.size)
        gains = np.frombuffer(parameters, ">f4", offset=_AREA.size + 44).reshape(rows, columns, planes)
        spacing = down if rows > 1 else 1.0, across if columns > 1 else 1.0
        are_sane = gains.size and np.isfinite(gains).all() and np.abs(gains).max() < 1e6
        if not (are_sane and min(spacing) > 1e-9 and np.abs([*spacing, top, left]).max() < 1e6):
            raise ValueError("a gain map is malformed")
        return cls(Area.of(parameters), spacing, (top, left), gains.astype(np.float32))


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
        if crop == Box.of(shape) and move:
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


def _move_warp_2(parameters: bytes, shape: tuple[int, int], crop: Box) -> bytes:
    """Each plane has 15 radial terms, 2 tangential ones, and the least and greatest radius at which they hold."""
    centre, ratio = _recentre(parameters[:-4], shape, crop)
    terms = np.frombuffer(_scaled(parameters[4:-20], ratio, [*range(15), 1, 1, -1, -1]), ">f8").reshape(-1, 19).copy()
    terms[:, -2:] = np.minimum(terms[:, -2:], (1 - 1e-6, 1))  # readers insist on least < greatest ≤ 1
    return parameters[:4] + terms.tobytes() + centre + parameters[-4:]


def _move_fisheye(parameters: bytes, shape: tuple[int, int], crop: Box) -> bytes:
    # The model is a polynomial in atan(r), which has no exact form in another unit; margins change it very little.
    return parameters[:-16] + _recentre(parameters, shape, crop)[0]


def _move_vignette(parameters: bytes, shape: tuple[int, int], crop: Box) -> bytes:
    centre, ratio = _recentre(parameters, shape, crop)
    return _scaled(parameters[:-16], ratio, [2, 4, 6, 8, 10]) + centre


def _first_inside(start: int, pitch: int) -> int:
    """An area's corner picks the colour of a mosaic that it is for, so it moves into the image by whole pitches."""
    return start if start >= 0 else start % pitch


def moved_grid(grid: Sequence[float], shape: tuple[int, int], crop: Box) -> tuple[float, ...]:
    """A grid's spacing down and across, then its origin, from shares of an image to shares of its part `crop`."""
    (down, across, top, left), (height, width) = grid, crop.shape
    origin = (top * shape[0] - crop.top) / height, (left * shape[1] - crop.left) / width
    return down * shape[0] / height, across * shape[1] / width, *origin


def _move_gain_map(parameters: bytes, shape: tuple[int, int], crop: Box) -> bytes:
    area = Area.of(parameters)
    rows, columns = area.slices_within(crop)
    bottom, right = min(rows.stop, crop.shape[0]), min(columns.stop, crop.shape[1])
    if rows.start >= bottom or columns.start >= right:  # an empty area would stand for the whole image
        raise ValueError("the gain map lies outside the crop")
    moved = _AREA.pack(rows.start, columns.start, bottom, right, area.planes.start, len(area.planes), *area.pitch)
    points_down, points_across, *grid = struct.unpack_from(">2I4d", parameters, _AREA.size)
    moved += struct.pack(">2I4d", points_down, points_across, *moved_grid(grid, shape, crop))
    return moved + parameters[len(moved) :]


_MOVES = {
    WARP_RECTILINEAR: _move_warp,
    WARP_RECTILINEAR_2: _move_warp_2,
    WARP_FISHEYE: _move_fisheye,
    FIX_VIGNETTE: _move_vignette,
    GAIN_MAP: _move_gain_map,
}


def centred(data: bytes) -> bytes:
    """A list without the corrections whose optical centre a crop has cut off, for which Adobe's SDK refuses a file."""

    def is_valid(opcode: Opcode) -> bool:
        if opcode.kind not in (WARP_RECTILINEAR, WARP_RECTILINEAR_2, WARP_FISHEYE, FIX_VIGNETTE):
            return True
        end = opcode.parameters[:-4] if opcode.kind == WARP_RECTILINEAR_2 else opcode.parameters
        return len(end) >= 16 and all(0 <= share <= 1 for share in struct.unpack(">2d", end[-16:]))

    kept = list(filter(is_valid, parse(data)))
    return pack(kept) if kept else b""


def has_curves(data: bytes) -> bool:
    return any(opcode.kind in (MAP_TABLE, MAP_POLYNOMIAL) for opcode in parse(data))


def apply_curves(data: bytes, values: np.ndarray, box: Box) -> None:
    """Undo the curves of a lossy DNG, in place, on the (y, x, plane) values from 0 to 1 that lie at `box`."""
    for kind, _, _, parameters in parse(data):
        if kind not in (MAP_TABLE, MAP_POLYNOMIAL):
            continue
        area = Area.of(parameters)
        part = values[*area.slices_within(box), area.planes.start : area.planes.stop]
        terms = parameters[_AREA.size + 4 :]  # after their count
        if kind == MAP_TABLE:
            table = np.frombuffer(terms, ">u2")
            part[...] = table.take(np.rint(part * 65535).astype(np.int32), mode="clip") / 65535
        else:
            coefficients = np.frombuffer(terms, ">f8")[8::-1]
            if not np.abs(coefficients).max() < 1e9:
                raise ValueError("a curve is malformed")
            part[...] = np.polyval(coefficients.astype(np.float32), part)
