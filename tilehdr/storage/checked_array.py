"""A zarr array of the work store, whose chunks are checked as they are read."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.errors import ArrayNotFoundError, ContainsArrayError

from tilehdr.storage.checked_store import CheckedStore
from tilehdr.storage.faults import DamagedError

# What the checksum and the decompressor raise. A failing network or disk raises OSError, which is not damage.
_UNREADABLE = (ValueError, RuntimeError)


class CheckedArray:
    """Slices like a NumPy array. Writers must cover whole chunks, and no two writers the same one."""

    def __init__(self, objects: CheckedStore, path: str, array: zarr.Array) -> None:
        self._objects, self._path = objects, path
        # A chunk that exists is done, so one of all zeros has to be written too.
        self._array = array.with_config({"write_empty_chunks": True})
        self.shape, self.dtype, self.ndim, self.chunks = array.shape, array.dtype, array.ndim, array.chunks

    @classmethod
    def open(cls, objects: CheckedStore, path: str) -> "CheckedArray":
        try:
            return cls(objects, path, zarr.open_array(objects, path=path, zarr_format=3, mode="r+"))
        except (ArrayNotFoundError, FileNotFoundError, KeyError, TypeError, *_UNREADABLE) as error:
            objects.discard_folder(path)
            raise DamagedError(f"{path} is missing or unreadable") from error

    @classmethod
    def create(
        cls, objects: CheckedStore, path: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any, packed: bool
    ) -> "CheckedArray":
        """Make the array, unless another part has. With `packed`, chunks are compressed and carry a checksum."""
        if objects.read(f"{path}/zarr.json") is None:
            # Noise hardly compresses, so the cheapest codec gains nearly all there is to gain.
            codecs = [BloscCodec(cname="lz4", clevel=1, shuffle="bitshuffle"), Crc32cCodec()] if packed else None
            with suppress(ContainsArrayError):
                array = zarr.create_array(
                    objects, name=path, shape=shape, chunks=chunks, dtype=dtype, compressors=codecs
                )
                return cls(objects, path, array)
        return cls.open(objects, path)

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._array[index] = values

    def __getitem__(self, index: Any) -> np.ndarray:
        try:
            return np.asarray(self._array[index])
        except _UNREADABLE as error:
            if damaged := self.discard_damaged(index):
                raise DamagedError(f"{damaged[0]} is damaged") from error
            raise

    def discard_damaged(self, index: Any = ()) -> list[str]:
        """Check each chunk that `index` touches. Delete the unreadable ones, and name them and the missing ones."""
        damaged = []
        for block in self._blocks(index if isinstance(index, tuple) else (index,)):
            try:
                self._array.blocks[block]
            except (DamagedError, *_UNREADABLE):
                damaged.append(f"{self._path}/{self._array.metadata.encode_chunk_key(block)}")
        self._objects.discard(damaged)
        return damaged

    def _blocks(self, index: tuple[Any, ...]) -> Iterable[tuple[int, ...]]:
        if not all(isinstance(each, slice) for each in index):
            index = ()
        spans = []
        for axis, (size, chunk) in enumerate(zip(self.shape, self.chunks, strict=True)):
            start, stop, _ = (index[axis] if axis < len(index) else slice(None)).indices(size)
            spans.append(range(start // chunk, -(-stop // chunk)))
        return product(*spans)
