"""Frames in zarr: one array for each, or a stack whose first axis counts them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import zarr

from tilehdr.errors import InputError
from tilehdr.formats import limits
from tilehdr.formats.sources import reading
from tilehdr.readers.arrays import stored_frames
from tilehdr.readers.stored import Stored


@contextmanager
def open_stored(source: str) -> Iterator[list[Stored]]:
    with reading(source):
        array = the_array(source, zarr.open(source, mode="r"))
        chunk = math.prod(array.chunks) * array.dtype.itemsize
        if chunk > limits.MAX_PIECE_BYTES:
            raise InputError(f"{source}: chunks of {array.chunks} are too large. Store it with chunks of 1024×1024.")
        images = stored_frames(array, source, getattr(array.metadata, "dimension_names", None))
    yield [replace(image, frame=replace(image.frame, reader="zarr")) for image in images]


def the_array(source: str, node: Any) -> Any:
    """An array, or the only image in a group, as xarray writes one."""
    if isinstance(node, zarr.Array):
        return node
    images = {name: array for name, array in node.arrays() if array.ndim >= 2}
    if len(images) != 1:
        found = f"the arrays {', '.join(sorted(images))[:200]}" if images else "no image"
        raise InputError(f"{source}: the group holds {found}. Name the array, as in {source.rstrip('/')}/NAME.")
    return next(iter(images.values()))
