"""Chunks and metadata of zarr 3, as bytes. Through zarr itself, no chunk can be written before its array opens."""

from typing import Any

import imagecodecs
import numpy as np

from tilehdr.storage.chunk_files import checksum

COMPRESSOR: Any = {"name": "blosc", "configuration": {"cname": "zstd", "clevel": 1, "shuffle": "shuffle"}}
CHECKSUM: Any = {"name": "crc32c"}


def compressed(chunk: np.ndarray) -> bytes:
    """A whole chunk, as COMPRESSOR stores it."""
    samples: Any = np.ascontiguousarray(chunk, chunk.dtype.newbyteorder("<"))
    return bytes(imagecodecs.blosc_encode(samples, 1, compressor="zstd", shuffle="shuffle", numthreads=1))


def with_checksum(data: bytes) -> bytes:
    return data + checksum(data)


def files_of(store: dict[str, Any]) -> dict[str, bytes]:
    """What zarr has put into a dictionary that it was given as its store."""
    return {key: buffer.to_bytes() for key, buffer in sorted(store.items())}
