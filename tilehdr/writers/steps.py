"""How an export is cut into steps, and each step into parts. It depends on the result's size alone.

| Step     | A part                                                              | Needed for                      |
|----------|---------------------------------------------------------------------|---------------------------------|
| shrink   | averages a region down                                              | finding the white; DNG previews |
| balance  | is all of it: finds the white                                       | finding the white               |
| survey   | measures the brightness of a region's cells                         | tone mapping                    |
| reduce   | makes larger cells of those                                         | tone mapping a very large image |
| prepare  | is all of it: meters the picture, and begins the drafts of folders  | every export                    |
| develop  | develops a region once, and encodes its tiles for every output      | every export                    |
| pyramidN | encodes the next few levels of a region of the reduced picture      | pyramids and reduced pictures   |

What is then left for each output is the top of its pyramid, which is one region at most, and to join its tiles.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

from tilehdr.box import Box, Grid
from tilehdr.develop.balance import ESTIMATE_SIDE, is_estimated
from tilehdr.develop.blocks import TILE
from tilehdr.develop.brightness import fine_level, map_level
from tilehdr.develop.look import Look
from tilehdr.develop.resize import Shrinking
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers.writer import Rendition, Writer

SHRINK, BALANCE, SURVEY, REDUCE, PREPARE, DEVELOP = "shrink", "balance", "survey", "reduce", "prepare", "develop"
COSTS = {SHRINK: 0.05, SURVEY: 0.12, DEVELOP: 1.0}  # their rough shares of the time; the others take little
# The most pixels for each side of a region. Small regions keep a few threads busy, and large ones spare a scheduler.
_SIDES = ((64e6, 2 * TILE), (2e9, 4 * TILE), (float("inf"), 8 * TILE))
_REDUCED_CELLS = 1024  # along the side of what a part of `reduce` reads


@dataclass(frozen=True)
class Steps:
    """They may have been planned for another shape. So part P of N does the regions P, P + N and so on, if any."""

    side: int  # of a region
    parts: dict[str, int]  # of each step, in their order

    @classmethod
    def of(cls, radiance: Radiance, writers: Sequence[Writer], look: Look, is_balanced: bool = False) -> "Steps":
        """This reads no pixel. `is_balanced`: the white is given."""
        side = region_side(radiance.shape)
        steps, renditions = cls(side, {}), {writer.rendition for writer in writers}
        finds_white = (
            not is_balanced and is_estimated(radiance, look.white_balance) and renditions != {Rendition.UNDEVELOPED}
        )
        if sides := shrunk_sides(writers, finds_white):
            steps.parts[SHRINK] = len(steps.shrunk_grid(Shrinking(radiance, sides[0])))
        if finds_white:
            steps.parts[BALANCE] = 1
        if Rendition.DISPLAY in renditions and look.tone != "gamma":
            steps.parts[SURVEY] = len(steps.regions(radiance.shape))
            if map_level(radiance.shape) > fine_level(radiance.shape):
                steps.parts[REDUCE] = len(reduced_grid(radiance.shape))
        steps.parts[PREPARE] = 1
        steps.parts[DEVELOP] = max(len(steps.regions(writer.shape(0))) for writer in writers)
        deepest, level = max(writers, key=lambda writer: writer.levels.stop), steps.depth
        while level < deepest.levels.stop and (count := len(steps.regions(deepest.shape(level)))) > 1:
            steps.parts[f"pyramid{level // steps.depth}"] = count
            level += steps.depth
        return steps

    @property
    def depth(self) -> int:
        """The levels of a pyramid in which a region has whole tiles."""
        return (self.side // TILE).bit_length()

    @property
    def encoding(self) -> list[str]:
        """The steps that encode tiles, each of the next `depth` levels."""
        names = list(self.parts)
        return names[names.index(DEVELOP) :]

    def regions(self, shape: tuple[int, ...]) -> Grid:
        return Grid.over(Box.of(shape), self.side, self.side)

    def shrunk_grid(self, shrinking: Shrinking) -> Grid:
        return Grid.over(Box.of(shrinking.shape), *[shrinking.step(self.side)] * 2)

    def own(self, step: str, part: int, grid: Grid) -> range:
        """The boxes of a grid that a part does."""
        return range(part, len(grid), self.parts[step])


def region_side(shape: tuple[int, int]) -> int:
    return next(side for most, side in _SIDES if prod(shape) <= most)


def shrunk_sides(writers: Sequence[Writer], finds_white: bool) -> list[int]:
    return sorted({*(side for writer in writers for side in writer.shrinks), *[ESTIMATE_SIDE] * finds_white})


def reduced_grid(shape: tuple[int, int]) -> Grid:
    side = max(_REDUCED_CELLS >> (map_level(shape) - fine_level(shape)), 1)
    return Grid.over(Box.of(Box.of(shape).shrink(1 << map_level(shape)).shape), side, side)
