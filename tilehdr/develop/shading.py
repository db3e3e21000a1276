"""Lens shading, as a DNG's GainMap and FixVignetteRadial opcodes state it. Phones and drones rely on them."""

import base64
import math
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.window import read_window
from tilehdr.sensor import opcodes
from tilehdr.sensor.radiance import Radiance

_GAINS = (2.0**-8, 2.0**8)  # limits far beyond any lens, so that nonsense in a file cannot overflow
_Correction = Callable[[np.ndarray, Box], None]  # multiplies its gains into the (y, x, sample) window at a box


@dataclass(frozen=True)
class Shading:
    """The gain of every sample of a result. It slices as the result's pixels do, so `read_window` can mirror it."""

    radiance: Radiance
    corrections: tuple[_Correction, ...]

    @classmethod
    def of(cls, radiance: Radiance) -> "Shading | None":
        """None if the camera asks for no correction."""
        corrections = tuple(_corrections(radiance))
        return cls(radiance, corrections) if corrections else None

    @property
    def shape(self) -> tuple[int, int]:
        return self.radiance.shape

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        box = Box(key[0].start, key[1].start, key[0].stop, key[1].stop)
        gains = np.ones(self.radiance.layout.image_shape(box.shape), np.float32)
        for correct in self.corrections:
            correct(gains.reshape(*box.shape, -1), box)
        return gains.clip(*_GAINS, out=gains)

    def gains(self, box: Box) -> np.ndarray:
        """The factors for what `read_window` gives of the same box."""
        return read_window(replace(self.radiance, pixels=self, coverage=None), box)

    def correct_colour(self, window: np.ndarray, box: Box) -> np.ndarray:
        """Apply in place what differs between the colours, and return the (y, x) gain that they all still need.

        Highlights are mended between the two, so that bright corners do not count as clipped. `box` is whole cells.
        """
        layout, gains = self.radiance.layout, self.gains(box)
        common = layout.split(gains).min(axis=0).repeat(layout.period, 0).repeat(layout.period, 1)
        gains /= common[..., None] if gains.ndim == 3 else common
        window *= gains
        return common


def _corrections(radiance: Radiance) -> Iterator[_Correction]:
    # The second list applies to the mosaic, and the third to the colours made from it.
    for name, demosaicked in (("OpcodeList2", False), ("OpcodeList3", True)):
        for opcode in opcodes.parse(base64.b64decode(radiance.camera.tags.get(name, ""))):
            with suppress(struct.error, ValueError):  # a malformed correction is better left out
                if opcode.kind == opcodes.GAIN_MAP:
                    gain_map = opcodes.GainMap.of(opcode.parameters)
                    yield partial(_apply_gain_map, radiance, gain_map, demosaicked and radiance.layout.is_mosaic)
                elif opcode.kind == opcodes.FIX_VIGNETTE:
                    numbers = struct.unpack(">7d", opcode.parameters)
                    if np.abs(numbers).max() < 1e6:
                        yield partial(_apply_vignette, radiance.shape, numbers)


def _apply_gain_map(
    radiance: Radiance, gain_map: opcodes.GainMap, by_colour: bool, gains: np.ndarray, box: Box
) -> None:
    """With `by_colour`, the map's planes are the colours of a mosaic's sites."""
    rows, columns = gain_map.area.slices_within(box)
    ys, xs = np.arange(box.top, box.bottom)[rows], np.arange(box.left, box.right)[columns]
    layout, channels = radiance.layout, radiance.camera.channels
    for plane in gain_map.area.planes[: len(channels)]:
        if plane >= (len(channels) if by_colour else gains.shape[2]):
            break
        grid = gain_map.gains[..., min(plane, gain_map.gains.shape[2] - 1)]
        for axis, pixels in ((1, xs), (0, ys)):
            places = ((pixels + 0.5) / radiance.shape[axis] - gain_map.origin[axis]) / gain_map.spacing[axis]
            grid = _interpolated(grid, places, axis)
        if by_colour:
            cell = np.reshape([colour == channels[plane] for colour in layout.colours], (layout.period, -1))
            grid[~cell[ys % layout.period][:, xs % layout.period]] = 1
        gains[rows, columns, 0 if by_colour else plane] *= grid


def _interpolated(grid: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    """Linearly between a grid's points along one axis. Its edges go on."""
    places = places.clip(0, grid.shape[axis] - 1)
    before = places.astype(int)
    share = np.expand_dims(places - before, 1 - axis).astype(np.float32)
    first = grid.take(before, axis)
    return first + share * (grid.take(before + 1, axis, mode="clip") - first)


def _apply_vignette(shape: tuple[int, int], numbers: tuple[float, ...], gains: np.ndarray, box: Box) -> None:
    """1 + k₀r² + … + k₄r¹⁰, where r is 1 at the corner farthest from the optical centre."""
    *terms, across, down = numbers
    x, y = across * shape[1], down * shape[0]
    unit = math.hypot(max(x, shape[1] - x), max(y, shape[0] - y))
    dy, dx = (np.arange(box.top, box.bottom) + 0.5 - y) / unit, (np.arange(box.left, box.right) + 0.5 - x) / unit
    squared = np.add.outer(dy * dy, dx * dx, dtype=np.float32)
    gains *= np.polyval(np.array([*terms[::-1], 1], np.float32), squared)[..., None]
