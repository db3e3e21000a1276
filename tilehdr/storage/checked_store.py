"""Bytes by key, in memory, in a folder or at a URL. Every write is whole or absent."""

from collections.abc import AsyncIterator, Iterable

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore

from tilehdr.storage.faults import DamagedError
from tilehdr.storage.remote import remote
from tilehdr.storage.sources import is_url


class CheckedStore(WrapperStore[Store]):
    """A zarr store in which a missing chunk is an error, where zarr would quietly read it as zeros."""

    @classmethod
    def at(cls, location: str | None) -> "CheckedStore":
        if location is None:
            return cls(MemoryStore())
        if is_url(location):
            from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

            # The process's one blocking client: a second, on zarr's event loop, would never be closed.
            filesystem, path = remote(location)
            return cls(FsspecStore(AsyncFileSystemWrapper(filesystem, asynchronous=True), path=path))
        return cls(LocalStore(location))

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and "/c/" in key:
            raise DamagedError(f"{key} is missing")
        return value

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        # zarr would use a hard link, which exFAT drives and some shares lack. Rivals write the same bytes anyway.
        if not await self._store.exists(key):
            await self._store.set(key, value)

    def read(self, key: str) -> bytes | None:
        value = sync(self._store.get(key, default_buffer_prototype()))
        return None if value is None else value.to_bytes()

    def write(self, key: str, data: bytes) -> None:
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
