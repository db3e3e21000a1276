"""A merged clip as a zarr group with a time axis. Frames are written in place, by any process, in any order."""

import warnings
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from tilehdr.formats.sources import is_url, join
from tilehdr.plain import to_plain
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers.destination import staged
from tilehdr.writers.zarr_result import COMPRESSOR, to_xarray

FORMAT_VERSION = 1
INDEX, ARRAY = "zarr.json", "radiance"
_CHUNK = 1024


def begin_clip(path: str, model: Radiance, numbers: range, rate: Fraction) -> str:
    """Make the empty arrays. Return the group's index, without which no reader opens it, for `finish_clip`."""
    labelled = to_xarray(model)
    described = to_plain(replace(model, pixels=None))
    del described["pixels"]
    about = {"format": "clip", "version": FORMAT_VERSION, "fps": str(rate), **described}
    with staged(path, INDEX) as draft:
        group = zarr.create_group(draft, attributes={"tilehdr": about})
        group.create_array(
            ARRAY,
            shape=(len(numbers), *labelled.shape),
            chunks=(1, *(min(side, _CHUNK) for side in labelled.shape)),
            dtype="float32",
            fill_value=np.nan,  # so that a lost chunk does not pass for black
            compressors=COMPRESSOR,
            dimension_names=("time", *map(str, labelled.dims)),
            attributes=labelled.attrs,
        )
        seconds = np.array(numbers) / float(rate)
        group.create_array(
            "time", data=seconds, dimension_names=("time",), attributes={"units": "s"}, fill_value=np.nan
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(draft)
        index = (draft / INDEX).read_text("utf-8")
        (draft / INDEX).write_text("tilehdr has not finished writing this output.\n", "utf-8")
    return index


def open_frames(path: str) -> Any:
    """The array to assign frames to. Each has chunks of its own."""
    place = join(path, ARRAY)
    return zarr.open_array(place if is_url(place) else Path(place), mode="r+", zarr_format=3)


def finish_clip(path: str, index: str) -> None:
    with staged(join(path, INDEX)) as draft:
        draft.write_text(index, "utf-8")
