"""The chunks of a work store's array in a folder, read and written in the caller's thread.

Zarr hands each chunk from thread to thread, which takes six times as long as the work itself. It still makes the
metadata, and does everything at a URL.
"""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

# Noise hardly compresses, so the cheapest codec gains nearly all there is to gain. A CRC-32C follows it.
BLOSC: Any = {"cname": "lz4", "clevel": 1, "shuffle": "bitshuffle"}

_Slices = tuple[slice, ...]


def write_whole(file: Path, *parts: bytes) -> None:
    """The file appears whole or not at all."""
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as opened:
            opened.writelines(parts)
        draft.replace(file)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


@dataclass(frozen=True)
class ChunkFiles:
    folder: Path
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype

    def spans(self, index: Any) -> list[range] | None:
        """What `index` takes along each axis, if it consists of plain slices and takes anything."""
        slices = () if index is ... else index if isinstance(index, tuple) else (index,)
        if not all(isinstance(each, slice) for each in slices):
            return None
        slices += (slice(None),) * (len(self.shape) - len(slices))
        spans = [range(size)[each] for each, size in zip(slices, self.shape, strict=True)]
        return spans if all(span and span.step == 1 for span in spans) else None

    def are_whole(self, spans: list[range]) -> bool:
        """Whether they end where chunks do."""
        ends = zip(spans, self.chunks, self.shape, strict=True)
        return all(span.start % side == 0 and (span.stop % side == 0 or span.stop == size) for span, side, size in ends)

    def read(self, spans: list[range]) -> np.ndarray | None:
        """None if a chunk is missing or damaged."""
        values = np.empty([len(span) for span in spans], self.dtype)
        for file, in_chunk, in_values in self._touched(spans):
            try:
                stored = file.read_bytes()
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
                return None
            if not (data := stored[:-4]) or stored[-4:] != checksum(data):
                return None
            samples = np.frombuffer(imagecodecs.blosc_decode(data, numthreads=1), self.dtype.newbyteorder("<"))
            values[in_values] = samples.reshape(self.chunks)[in_chunk]
        return values

    def write(self, spans: list[range], values: np.ndarray) -> None:
        """`spans` must be whole chunks."""
        values = np.broadcast_to(values, [len(span) for span in spans])
        for file, in_chunk, in_values in self._touched(spans):
            chunk: Any = np.zeros(self.chunks, self.dtype.newbyteorder("<"))
            chunk[in_chunk] = values[in_values]
            codec = {"compressor": BLOSC["cname"], "shuffle": BLOSC["shuffle"]}
            data = bytes(imagecodecs.blosc_encode(chunk, BLOSC["clevel"], **codec, numthreads=1))
            write_whole(file, data, checksum(data))

    def _touched(self, spans: list[range]) -> Iterator[tuple[Path, _Slices, _Slices]]:
        """Each chunk's file, and what it shares with `spans`: counted from its own corner, and from theirs."""
        for axes in product(*map(_cuts, spans, self.chunks)):
            names, in_chunk, in_values = zip(*axes, strict=True)
            yield self.folder.joinpath("c", *names), in_chunk, in_values


def _cuts(span: range, side: int) -> Iterator[tuple[str, slice, slice]]:
    for first in range(span.start - span.start % side, span.stop, side):
        start, stop = max(first, span.start), min(first + side, span.stop)
        yield str(first // side), slice(start - first, stop - first), slice(start - span.start, stop - span.start)


def checksum(data: bytes) -> bytes:
    """What zarr's crc32c codec appends."""
    from google_crc32c import value  # A job in memory does without it.

    return value(data).to_bytes(4, "little")
