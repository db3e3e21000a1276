"""Frames in zarr: one array for each, or a stack whose first axis counts them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import zarr

from tilehdr.errors import InputError
from tilehdr.formats import limits
from tilehdr.readers import reconcile
from tilehdr.readers.arrays import array_files
from tilehdr.readers.frame_list import Entry
from tilehdr.readers.image_file import ImageFile
from tilehdr.storage.sources import reading


@contextmanager
def open_image_files(source: str) -> Iterator[list[ImageFile]]:
    with reading(source):
        root = zarr.open(source, mode="r")
        array = the_array(source, root)
        chunk = math.prod(array.chunks) * array.dtype.itemsize
        if chunk > limits.MAX_PIECE_BYTES:
            raise InputError(f"{source}: chunks of {array.chunks} are too large. Store it with chunks of 1024×1024.")
        images = array_files(array, source, getattr(array.metadata, "dimension_names", None))
        entries = _stated(source, array, exposures_in(root), len(images))
    yield [
        replace(image, frame=replace(image.frame, reader="zarr"), stated=entry)
        for image, entry in zip(images, entries, strict=True)
    ]


def exposures_in(node: Any) -> Any:
    """The coordinate `exposure` of a group that xarray wrote, or None."""
    return node.get("exposure") if isinstance(node, zarr.Group) else None


def _stated(source: str, array: Any, exposures: Any, count: int) -> list[Entry]:
    """What the attributes and the coordinate say of each frame."""
    try:
        entry = reconcile.stated_for_all(*map(array.attrs.get, ("pattern", "black", "white")))
        return reconcile.with_exposures([entry] * count, None if exposures is None else exposures[...].ravel().tolist())
    except InputError as error:
        raise InputError(f"{source}, in its attributes or its coordinate exposure: {error}") from error


def the_array(source: str, node: Any) -> Any:
    """An array, or the only image in a group, as xarray writes one."""
    if isinstance(node, zarr.Array):
        return node
    images = {name: array for name, array in node.arrays() if array.ndim >= 2}
    if len(images) != 1:
        found = f"the arrays {', '.join(sorted(images))[:200]}" if images else "no image"
        raise InputError(f"{source}: the group holds {found}. Name the array, as in {source.rstrip('/')}/NAME.")
    return next(iter(images.values()))
