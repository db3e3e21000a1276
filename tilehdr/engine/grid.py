"""Numbered boxes, so that a part finds its own without listing the others."""

from collections.abc import Iterator, Set
from dataclasses import dataclass

from tilehdr.box import Box

Span = tuple[int, int]


def spans(start: int, stop: int, side: int) -> list[Span]:
    return [(edge, min(edge + side, stop)) for edge in range(start, stop, side)]


@dataclass(frozen=True)
class Grid:
    """The boxes that spans of rows and of columns make, numbered row by row."""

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
