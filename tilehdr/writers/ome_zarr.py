"""Multiscale OME-Zarr, version 0.5."""

from pathlib import Path
from typing import Any

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE
from tilehdr.develop.colour import SPACES
from tilehdr.writers.export import Export
from tilehdr.writers.pyramid import level_shapes, pyramid_tiles
from tilehdr.writers.request import Request
from tilehdr.writers.zarr_result import COMPRESSOR

FORMAT_VERSION = 1
_AXES = {"c": "channel", "y": "space", "x": "space"}
_CHANNELS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}


def write_ome_zarr(request: Request, path: Path) -> None:
    import zarr

    export = Export.of(request)
    shapes = level_shapes(export.picture.shape)
    group = zarr.create_group(path, attributes=_attributes(export, len(shapes)))
    arrays = [
        group.create_array(
            str(level),
            shape=(3, *shape),
            chunks=(3, TILE, TILE),
            dtype=export.dtype,
            compressors=COMPRESSOR,
            dimension_names=tuple(_AXES),
        )
        for level, shape in enumerate(shapes)
    ]

    def store(level: int, tile: Box, samples: np.ndarray) -> None:
        arrays[level][:, *tile.slices] = np.moveaxis(samples, 2, 0)

    for _ in pyramid_tiles(export, shapes, path.parent, store):
        pass


def _attributes(export: Export, levels: int) -> dict[str, Any]:
    datasets = [
        {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": [1.0, 2.0**level, 2.0**level]},
                {"type": "translation", "translation": [0.0, (2**level - 1) / 2, (2**level - 1) / 2]},
            ],
        }
        for level in range(levels)
    ]
    axes = [{"name": name, "type": kind} for name, kind in _AXES.items()]
    white = 1 if export.is_linear else np.iinfo(export.dtype).max
    window = {"min": 0, "max": white, "start": 0, "end": white}
    channels = [{"label": name, "color": rgb, "active": True, "window": window} for name, rgb in _CHANNELS.items()]
    return {
        "ome": {
            "version": "0.5",
            "multiscales": [{"name": "picture", "type": "mean", "axes": axes, "datasets": datasets}],
            "omero": {"channels": channels, "rdefs": {"model": "color"}},
        },
        "tilehdr": {
            "format": "picture",
            "version": FORMAT_VERSION,
            "colour_space": SPACES[export.look.colour_space].title,
            "transfer": "linear" if export.is_linear else "sRGB",
        },
    }
