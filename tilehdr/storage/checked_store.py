"""Zarr storage, in a folder or at a URL, whose chunks are checked as they are read."""

from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.sync import sync
from zarr.errors import ArrayNotFoundError, ContainsArrayError
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from tilehdr.storage.chunk_files import BLOSC, ChunkFiles, write_whole
from tilehdr.storage.faults import DamagedError
from tilehdr.storage.sources import is_url, remote


class CheckedStore(WrapperStore[Store]):
    """A zarr store in which a missing chunk is an error, where zarr would quietly read it as zeros."""

    @classmethod
    def at(cls, location: str) -> "CheckedStore":
        if is_url(location):
            from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

            # The process's one blocking client: a second, on zarr's event loop, would never be closed.
            filesystem, path = remote(location)
            return cls(FsspecStore(AsyncFileSystemWrapper(filesystem, asynchronous=True), path=path))
        return cls(LocalStore(location))

    @property
    def folder(self) -> Path | None:
        """None at a URL."""
        return self._store.root if isinstance(self._store, LocalStore) else None

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and "/c/" in key:
            raise DamagedError(f"{key} is missing")
        return value

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        # zarr would use a hard link, which exFAT drives and some shares lack. Other writers give the same bytes anyway.
        if not await self._store.exists(key):
            await self._store.set(key, value)

    def open_array(self, path: str) -> "CheckedArray":
        try:
            return CheckedArray(self, path, zarr.open_array(self, path=path, zarr_format=3, mode="r+"))
        except (ArrayNotFoundError, FileNotFoundError, KeyError, TypeError, *_UNREADABLE) as error:
            self.discard_folder(path)
            raise DamagedError(f"{path} is missing or unreadable") from error

    def create_array(self, path: str, shape: tuple[int, ...], chunks: tuple[int, ...], dtype: Any) -> "CheckedArray":
        """Make the array, unless another part has. Its chunks are compressed and carry a checksum."""
        if self.read(f"{path}/zarr.json") is None:
            codecs = [BloscCodec(**BLOSC), Crc32cCodec()]
            with suppress(ContainsArrayError):
                array = zarr.create_array(self, name=path, shape=shape, chunks=chunks, dtype=dtype, compressors=codecs)
                return CheckedArray(self, path, array)
        return self.open_array(path)

    def read(self, key: str) -> bytes | None:
        value = sync(self._store.get(key, default_buffer_prototype()))
        return None if value is None else value.to_bytes()

    def write(self, key: str, data: bytes) -> None:
        if self.folder:
            write_whole(self.folder / key, data)
        else:
            sync(self._store.set(key, default_buffer_prototype().buffer.from_bytes(data)))

    def discard(self, keys: Iterable[str]) -> None:
        for key in keys:
            sync(self._store.delete(key))

    def discard_folder(self, prefix: str) -> None:
        sync(self._store.delete_dir(prefix))

    def names(self, prefix: str) -> list[str]:
        """The keys in a folder and below it, relative to it."""
        return [key.removeprefix(f"{prefix}/") for key in sync(_collect(self._store.list_prefix(f"{prefix}/")))]


async def _collect(keys: AsyncIterator[str]) -> list[str]:
    return [key async for key in keys]


# What the checksum and the decompressor raise. A failing network or disk raises OSError, which is not damage.
_UNREADABLE = (ValueError, RuntimeError)


class CheckedArray:
    """Slices like a NumPy array. Writers must cover whole chunks, and no two writers the same one."""

    def __init__(self, store: CheckedStore, path: str, array: zarr.Array) -> None:
        self._store, self._path = store, path
        # A chunk that exists is done, so one of all zeros has to be written too.
        self._array = array.with_config({"write_empty_chunks": True})
        self.shape, self.dtype, self.ndim, self.chunks = array.shape, array.dtype, array.ndim, array.chunks
        self._files = store.folder and ChunkFiles(store.folder / path, self.shape, self.chunks, self.dtype)

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        if self._files and (spans := self._files.spans(index)) and self._files.are_whole(spans):
            self._files.write(spans, values)
        else:
            self._array[index] = values

    def __getitem__(self, index: Any) -> np.ndarray:
        try:
            if self._files and (spans := self._files.spans(index)) and (values := self._files.read(spans)) is not None:
                return values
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
        self._store.discard(damaged)
        return damaged

    def _blocks(self, index: tuple[Any, ...]) -> Iterable[tuple[int, ...]]:
        if not all(isinstance(each, slice) for each in index):
            index = ()
        spans = []
        for axis, (size, chunk) in enumerate(zip(self.shape, self.chunks, strict=True)):
            start, stop, _ = (index[axis] if axis < len(index) else slice(None)).indices(size)
            spans.append(range(start // chunk, -(-stop // chunk)))
        return product(*spans)
