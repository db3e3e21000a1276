"""An export: every output of one result, written in the parts of `steps.py`. Any thread or process may do any part."""

import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from math import prod

import numpy as np

from tilehdr.box import Box, Grid
from tilehdr.develop.balance import Neutral
from tilehdr.develop.blocks import BLOCK, Progress, in_order
from tilehdr.develop.look import Look
from tilehdr.develop.resize import Picture
from tilehdr.develop.tone import Tone
from tilehdr.sensor.radiance import Radiance
from tilehdr.storage.destination import reporting_errors, staged
from tilehdr.storage.draft import Draft
from tilehdr.storage.pieces import Piece, Pieces
from tilehdr.storage.sources import is_url
from tilehdr.writers.pyramid import RegionPyramid, Tile
from tilehdr.writers.renditions import channels, open_pictures
from tilehdr.writers.steps import BALANCE, COSTS, DEVELOP, PREPARE, REDUCE, SHRINK, SURVEY, Steps
from tilehdr.writers.stored_image import StoredImage, requested
from tilehdr.writers.survey import Survey
from tilehdr.writers.tile_cache import cached, cached_tiles
from tilehdr.writers.writer import FileWriter, FolderWriter, Rendition, Source, Writer

# The outputs that are still to be written, each with its draft if it is a folder.
Pending = Mapping[str, Draft | None]
_Write = Callable[[], None]
_FINISHING = 0.05  # beside `COSTS`
_TOP = "top"  # what each output encodes itself


class Export:
    """`neutral` and `tone` stand in for what would be measured. `workers` is how many parts may run at once."""

    def __init__(
        self,
        radiance: Radiance,
        writers: Mapping[str, Writer],
        look: Look,
        steps: Steps,
        pieces: Pieces,
        workers: int = 1,
        neutral: Neutral | None = None,
        tone: Tone | None = None,
    ) -> None:
        self.writers, self.steps, self._pieces, self._look = writers, steps, pieces, look
        self._renditions = {writer.rendition for writer in writers.values()}
        if self._renditions != {Rendition.UNDEVELOPED}:
            tiles = cached_tiles(prod(radiance.pixels.shape[2:]), workers)
            radiance = replace(
                radiance, pixels=cached(radiance.pixels, tiles), coverage=cached(radiance.coverage, tiles)
            )
        self._radiance, self._workers, self._given = radiance, workers, (neutral, tone)
        self._survey = Survey(radiance, list(writers.values()), look, steps, pieces, neutral, tone)
        self._pictures: dict[Rendition, Picture] = {}
        self._opening = threading.Lock()

    def run(self, step: str, part: int, pending: Pending) -> None:
        survey = self._survey
        if surveying := {
            SHRINK: survey.shrink,
            BALANCE: survey.balance,
            SURVEY: survey.survey,
            REDUCE: survey.reduce,
        }.get(step):
            surveying(part)
        elif step == PREPARE:
            survey.meter()
        else:
            self._write(self._develop(part, pending) if step == DEVELOP else self._reduce(step, part, pending), pending)

    def run_all(self, pending: Pending, progress: Progress) -> None:
        """Do every part on this process's threads, and finish each output."""
        costs = [*(COSTS.get(step, 0.01) for step in self.steps.parts), *[_FINISHING] * len(pending)]
        shares = iter(pairwise(np.cumsum([0, *costs]) / sum(costs)))
        for (step, parts), share in zip(self.steps.parts.items(), shares, strict=False):
            done = in_order(partial(self.run, step, pending=pending), list(range(parts)), self._workers)
            for part, _ in done:
                progress(float(np.interp(part + 1, (0, parts), share)))
        for (output, draft), (_, end) in zip(pending.items(), shares, strict=True):
            self.finish(output, draft)
            progress(min(float(end), 1))

    def encode_top(self, output: str, draft: Draft | None) -> None:
        """Encode the levels of an output that the steps leave."""
        writer, level = self.writers[output], len(self.steps.encoding) * self.steps.depth
        if level < writer.levels.stop:
            tiles = self._read_pyramid(writer.rendition, Box.of(writer.shape(level)), level, writer.levels.stop)[1]
            self._write(self._encode(tiles, writer.rendition, {output: draft}), {output: draft})

    def finish(self, output: str, draft: Draft | None) -> None:
        """Once every step is done, put an output in its place."""
        self.encode_top(output, draft)
        writer = self.writers[output]
        if isinstance(writer, FileWriter):
            source = Source(partial(self._tiles, output), self._survey.shrunk, self._workers, *self._given)
            with staged(output) as path, path.open("wb") as file:
                writer.join(source, file)
        else:
            assert isinstance(writer, FolderWriter) and draft
            with reporting_errors(output):
                draft.publish(writer.description(), writer.all_keys())

    def _develop(self, part: int, pending: Pending) -> Iterator[_Write]:
        developed = {
            output: draft
            for output, draft in pending.items()
            if self.writers[output].rendition is not Rendition.UNDEVELOPED
        }
        for output in pending.keys() - developed.keys():
            yield from self._copy(part, output, pending[output])
        if not developed:
            return
        stops = self._stops(developed)
        pictures = {rendition: picture for rendition, picture in self._open_pictures().items() if rendition in stops}
        regions = self.steps.regions(self.writers[next(iter(developed))].shape(0))
        for index in self.steps.own(DEVELOP, part, regions):
            pyramids = {rendition: RegionPyramid(regions[index], 0, stops[rendition]) for rendition in pictures}
            for block in Grid.over(regions[index], *BLOCK):
                for rendition, picture in pictures.items():
                    yield from self._encode(pyramids[rendition].add(block, picture.render(block)), rendition, developed)
            for rendition, pyramid in pyramids.items():
                yield from self._encode(pyramid.descend(self.steps.depth), rendition, developed)
                if pyramid.half is not None:
                    yield partial(self._reduced(rendition, self.steps.depth).write, index, pyramid.half)

    def _copy(self, part: int, output: str, draft: Draft | None) -> Iterator[_Write]:
        radiance, regions = self._radiance, self.steps.regions(self._radiance.shape)
        for index in self.steps.own(DEVELOP, part, regions):
            for tile in Grid.over(regions[index], *self.writers[output].tile):
                light = np.asarray(radiance.pixels[tile.slices], np.float32)
                if (
                    radiance.coverage is not None
                    and not (covered := np.asarray(radiance.coverage[tile.slices]) != 0).all()
                ):
                    light = light.copy()
                    light[~covered] = 0
                yield from self._encode(iter([(0, tile, light)]), Rendition.UNDEVELOPED, {output: draft})

    def _reduce(self, step: str, part: int, pending: Pending) -> Iterator[_Write]:
        level = self.steps.encoding.index(step) * self.steps.depth
        for rendition, stop in self._stops(pending).items():
            if level < stop:
                regions = self.steps.regions(self._reduced(rendition, level).shape)
                for index in self.steps.own(step, part, regions):
                    pyramid, tiles = self._read_pyramid(
                        rendition, regions[index], level, stop, level + self.steps.depth
                    )
                    yield from self._encode(tiles, rendition, pending)
                    if pyramid.half is not None:
                        yield partial(self._reduced(rendition, level + self.steps.depth).write, index, pyramid.half)

    def _read_pyramid(
        self, rendition: Rendition, region: Box, level: int, stop: int, own_stop: int | None = None
    ) -> tuple[RegionPyramid, Iterator[Tile]]:
        pyramid, image = RegionPyramid(region, level, stop), self._reduced(rendition, level)

        def tiles() -> Iterator[Tile]:
            for block in Grid.over(region, *BLOCK):
                yield from pyramid.add(block, image[block.slices])
            yield from pyramid.descend(own_stop or stop)

        return pyramid, tiles()

    def _stops(self, pending: Pending) -> dict[Rendition, int]:
        """For each rendition that these outputs take, the first level that none of them does."""
        writers = sorted((self.writers[output] for output in pending), key=lambda writer: writer.levels.stop)
        return {writer.rendition: writer.levels.stop for writer in writers}

    def _reduced(self, rendition: Rendition, level: int) -> StoredImage:
        """The level that one step hands to the next."""
        writers = [writer for writer in self.writers.values() if writer.rendition is rendition]
        step = self.steps.encoding[level // self.steps.depth - 1]
        shape = *writers[0].shape(level), channels(writers, rendition)
        return StoredImage(
            self._pieces, step, self.steps.parts[step], rendition.value, shape, self.steps.side >> self.steps.depth
        )

    def _encode(self, tiles: Iterator[Tile], rendition: Rendition, pending: Pending) -> Iterator[_Write]:
        for level, tile, light in tiles:
            for output, draft in pending.items():
                writer = self.writers[output]
                if writer.rendition is not rendition or level not in writer.levels:
                    continue
                if isinstance(writer, FileWriter):
                    yield partial(
                        self._pieces.write, self._piece(output, level, tile), writer.encode(level, tile, light)
                    )
                else:
                    assert isinstance(writer, FolderWriter) and draft
                    for key, data in zip(writer.keys(level, tile), writer.encode(level, tile, light), strict=True):
                        yield partial(_write_file, output, draft, key, data)

    def _write(self, writes: Iterator[_Write], pending: Pending) -> None:
        is_remote = self._pieces.is_remote or any(draft and is_url(output) for output, draft in pending.items())
        for _ in requested(lambda write: write(), writes, is_remote):
            pass

    def _tiles(self, output: str, level: int) -> Iterator[tuple[Box, bytes]]:
        def read(tile: Box) -> bytes:
            return self._pieces.read(self._piece(output, level, tile))

        return requested(read, self.writers[output].grid(level), self._pieces.is_remote)

    def _piece(self, output: str, level: int, tile: Box) -> Piece:
        """Of a file's tile."""
        steps, name = self.steps, f"{list(self.writers).index(output)}-{level}-{tile.top}-{tile.left}"
        number, within = divmod(level, steps.depth)
        if number >= len(steps.encoding):
            return Piece(_TOP, 0, name)
        step, across = steps.encoding[number], -(-self.writers[output].shape(level - within)[1] // steps.side)
        region = (tile.top << within) // steps.side * across + (tile.left << within) // steps.side
        return Piece(step, region % steps.parts[step], name)

    def _open_pictures(self) -> dict[Rendition, Picture]:
        with self._opening:
            if not self._pictures:
                neutral, metering = self._survey.neutral(), self._survey.metering()
                self._pictures = open_pictures(
                    self._radiance, list(self.writers.values()), self._look, neutral, metering
                )
            return self._pictures


def _write_file(output: str, draft: Draft, key: str, data: bytes) -> None:
    with reporting_errors(output):
        draft.write(key, data)
