"""Open a merged result that was written as a zarr group."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, get_type_hints

import numpy as np
import zarr

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats.windows import Windows
from tilehdr.formats.zarr_result import ARRAY, COVERAGE, DESCRIBED, FORMAT_VERSION, LOST
from tilehdr.sensor.radiance import Radiance
from tilehdr.serialise import from_plain
from tilehdr.storage.sources import damaged, is_url, reading


def open_result(path: str | os.PathLike[str]) -> Radiance:
    """Open a result at a path or URL. Its pixels are a zarr array, in which a lost chunk reads as NaN."""
    source = os.fspath(path)
    with reading(source):
        root = zarr.open(store=source if is_url(source) else Path(source), mode="r")
        described: Any = root.attrs.get("tilehdr")
        if not isinstance(root, zarr.Group) or not isinstance(described, dict) or described.get("format") != "result":
            raise InputError(f"{source} is not a merged result. Make one with `tilehdr merge FRAME... -o OUT.zarr`.")
        if described["version"] > FORMAT_VERSION:
            raise InputError(
                f"{source} is in format {described['version']}, and this tilehdr reads up to {FORMAT_VERSION}. "
                "Upgrade tilehdr."
            )
        kinds = get_type_hints(Radiance)
        known = {name: from_plain(kinds[name], described[name]) for name in DESCRIBED if name in described}
        return Radiance(pixels=root[ARRAY], coverage=root.get(COVERAGE), **known)


def open_checked_result(source: str) -> Radiance:
    """Open a result in which reading a lost or damaged chunk raises InputError."""
    result = open_result(source)

    def checked(array: Any, is_lost: Callable[[np.ndarray], np.ndarray]) -> Windows:
        def read(box: Box) -> np.ndarray:
            with reading(source):
                window = array[box.slices]
            for part in box.tiles(array.chunks[0]):
                if is_lost(window[part.relative_to(box).slices]).all():
                    raise damaged(source, f"the chunk at {part.left},{part.top} is missing")
            return window

        return Windows(array.shape, array.dtype, read)

    coverage = None if result.coverage is None else checked(result.coverage, lambda values: values == LOST)
    return replace(result, pixels=checked(result.pixels, np.isnan), coverage=coverage)
