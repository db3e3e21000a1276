"""The steps of an export that find what all its tiles must agree on: the white, and the tone."""

import io
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.balance import ESTIMATE_SIDE, Neutral, choose_neutral
from tilehdr.develop.brightness import BrightnessMap, fine_level, map_level, measure_cells, reduce_cells
from tilehdr.develop.look import Look
from tilehdr.develop.resize import Shrinking, shrink
from tilehdr.develop.tone import Tone, ToneMapper, measure_tone
from tilehdr.sensor.radiance import Radiance
from tilehdr.storage.pieces import Piece, Pieces
from tilehdr.writers.steps import BALANCE, PREPARE, REDUCE, SHRINK, SURVEY, Steps, reduced_grid, shrunk_sides
from tilehdr.writers.stored_image import StoredImage
from tilehdr.writers.tile_cache import cached
from tilehdr.writers.writer import Writer

_WHITE, _METERING = Piece(BALANCE, 0, "white"), Piece(PREPARE, 0, "metering")
_CACHED_PIECES = 32  # of fine cells


@dataclass(frozen=True)
class Metering:
    brightness_map: BrightnessMap
    tone: Tone
    coarse: np.ndarray | None  # see `ToneMapper`


class Survey:
    """What a step that was not planned would have found is found on the spot, by whoever needs it."""

    def __init__(
        self,
        radiance: Radiance,
        writers: Sequence[Writer],
        look: Look,
        steps: Steps,
        pieces: Pieces,
        neutral: Neutral | None,
        tone: Tone | None,
    ) -> None:
        self._radiance, self._look, self._steps, self._pieces = radiance, look, steps, pieces
        self._neutral, self._tone = neutral, tone
        self._sides = shrunk_sides(writers, BALANCE in steps.parts) if SHRINK in steps.parts else []

    def shrink(self, part: int) -> None:
        for side in self._sides:
            shrinking, image = self._shrunk(side)
            for index in self._steps.own(SHRINK, part, grid := image.grid):
                image.write(index, shrinking.means(grid[index]))

    def shrunk(self, side: int) -> Radiance:
        if side not in self._sides:
            return shrink(self._radiance, side)
        shrinking, image = self._shrunk(side)
        return shrinking.result(image.whole())

    def _shrunk(self, side: int) -> tuple[Shrinking, StoredImage]:
        shrinking = Shrinking(self._radiance, side)
        return shrinking, self._image(SHRINK, str(side), shrinking.shape, shrinking.step(self._steps.side))

    def balance(self, part: int) -> None:
        neutral = choose_neutral(self.shrunk(ESTIMATE_SIDE), self._look.white_balance)
        self._pieces.write(_WHITE, np.array(neutral, "<f8").tobytes())

    def neutral(self) -> Neutral:
        if self._neutral is None and BALANCE in self._steps.parts:
            self._neutral = tuple(np.frombuffer(self._pieces.read(_WHITE), "<f8").tolist())
        self._neutral = self._neutral or choose_neutral(self._radiance, self._look.white_balance)
        return self._neutral

    def survey(self, part: int) -> None:
        image = self._fine()
        for index in self._steps.own(SURVEY, part, grid := image.grid):
            image.write(index, measure_cells(self._radiance, self.neutral(), grid[index]))

    def reduce(self, part: int) -> None:
        image = self._reduced()
        for index in self._steps.own(REDUCE, part, grid := image.grid):
            image.write(index, reduce_cells(self._radiance, self._fine(), grid[index]))

    def meter(self) -> None:
        if SURVEY not in self._steps.parts:
            return
        if REDUCE in self._steps.parts:
            cells = self._reduced().whole()
        else:
            cells = reduce_cells(self._radiance, self._fine(), Box.of(self._cells(map_level(self._radiance.shape))))
        brightness_map = self._map(cells)
        tone = self._tone or measure_tone(brightness_map, self._look)
        coarse = ToneMapper(brightness_map, tone, self._look).coarse
        file = io.BytesIO()
        for array in (cells, np.array(astuple(tone)), np.empty(0) if coarse is None else coarse):
            np.save(file, array)
        self._pieces.write(_METERING, file.getvalue())

    def metering(self) -> Metering | None:
        """None if the look has none."""
        if SURVEY not in self._steps.parts:
            return None
        file = io.BytesIO(self._pieces.read(_METERING))
        cells, tone, coarse = (np.load(file, allow_pickle=False) for _ in range(3))
        return Metering(self._map(cells), Tone(*tone.tolist()), coarse if coarse.size else None)

    def _map(self, cells: np.ndarray) -> BrightnessMap:
        fine = self._fine()
        return BrightnessMap.of(cells, cached(fine, _CACHED_PIECES, fine.side), self._radiance, self.neutral())

    def _fine(self) -> StoredImage:
        level = fine_level(self._radiance.shape)
        return self._image(SURVEY, "cells", self._cells(level), self._steps.side >> level)

    def _reduced(self) -> StoredImage:
        shape = self._radiance.shape
        return self._image(REDUCE, "cells", self._cells(map_level(shape)), max(reduced_grid(shape)[0].shape))

    def _cells(self, level: int) -> tuple[int, ...]:
        return *Box.of(self._radiance.shape).shrink(1 << level).shape, 3

    def _image(self, step: str, name: str, shape: tuple[int, ...], side: int) -> StoredImage:
        return StoredImage(self._pieces, step, self._steps.parts[step], name, shape, side)
