"""Rectangles of pixels, and grids of them."""

from collections.abc import Iterator, Set
from dataclasses import dataclass
from typing import NamedTuple


class Box(NamedTuple):
    """Rows `top` to `bottom` and columns `left` to `right`, ends excluded."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Box":
        """The whole of an image whose shape starts with height and width."""
        return cls(0, 0, shape[0], shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def empty(self) -> bool:
        return self.bottom <= self.top or self.right <= self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grow(self, margin: int) -> "Box":
        return Box(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def intersect(self, other: "Box") -> "Box":
        top, left = max(self.top, other.top), max(self.left, other.left)
        return Box(top, left, max(top, min(self.bottom, other.bottom)), max(left, min(self.right, other.right)))

    def relative_to(self, outer: "Box") -> "Box":
        """This box in the coordinates of an array that holds `outer`."""
        return Box(self.top - outer.top, self.left - outer.left, self.bottom - outer.top, self.right - outer.left)

    def padding_to(self, outer: "Box") -> tuple[tuple[int, int], tuple[int, int]]:
        """The rows above and below, and the columns to the left and right, that `outer` has and this box lacks."""
        return (self.top - outer.top, outer.bottom - self.bottom), (self.left - outer.left, outer.right - self.right)

    def wrapped(self, width: int) -> list["Box"]:
        """Its pieces, from left to right, in an image of this width whose left and right edges meet."""
        turns = range(self.left // width * width, self.right, width)
        return [Box(self.top, max(self.left - x, 0), self.bottom, min(self.right - x, width)) for x in turns]

    def scale(self, factor: int) -> "Box":
        return Box(self.top * factor, self.left * factor, self.bottom * factor, self.right * factor)

    def shrink(self, factor: int) -> "Box":
        """The cells of side `factor` that this box touches."""
        return Box(self.top // factor, self.left // factor, -(-self.bottom // factor), -(-self.right // factor))

    def tiles(self, side: int) -> Iterator["Box"]:
        """The parts of this box in a grid anchored at the image's origin, row by row."""
        cells = self.shrink(side)
        for row in range(cells.top, cells.bottom):
            for column in range(cells.left, cells.right):
                yield Box(row, column, row + 1, column + 1).scale(side).intersect(self)


Span = tuple[int, int]


def spans(start: int, stop: int, side: int) -> list[Span]:
    return [(edge, min(edge + side, stop)) for edge in range(start, stop, side)]


@dataclass(frozen=True)
class Grid:
    """The boxes that spans of rows and of columns make, numbered row by row, so that a part finds its own at once."""

    rows: list[Span]
    columns: list[Span]

    @classmethod
    def over(cls, box: Box, height: int, width: int) -> "Grid":
        return cls(spans(box.top, box.bottom, height), spans(box.left, box.right, width))

    def __len__(self) -> int:
        return len(self.rows) * len(self.columns)

    def __getitem__(self, index: int) -> Box:
        return self.at(*divmod(index, len(self.columns)))

    def __iter__(self) -> Iterator[Box]:
        return map(self.__getitem__, range(len(self)))

    def at(self, row: int, column: int) -> Box:
        (top, bottom), (left, right) = self.rows[row], self.columns[column]
        return Box(top, left, bottom, right)


def covered(cells: Box, written: Set[tuple[int, int]]) -> bool:
    """Whether every chunk in a box of chunk indices has been written."""
    columns = range(cells.left, cells.right)
    return all((row, column) in written for row in range(cells.top, cells.bottom) for column in columns)
