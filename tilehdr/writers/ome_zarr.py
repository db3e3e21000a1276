"""Multiscale OME-Zarr, version 0.5."""

from typing import Any

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE
from tilehdr.develop.colour import SPACES
from tilehdr.writers.request import Request
from tilehdr.writers.writer import FolderWriter, padded
from tilehdr.writers.zarr_chunks import COMPRESSOR, compressed, files_of

FORMAT_VERSION = 1
_AXES = {"c": "channel", "y": "space", "x": "space"}
_CHANNELS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}


class OmeZarrWriter(FolderWriter):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.levels = self.pyramid()

    def keys(self, level: int, tile: Box) -> list[str]:
        return [f"{level}/c/0/{tile.top // TILE}/{tile.left // TILE}"]

    def encode(self, level: int, tile: Box, light: np.ndarray) -> list[bytes]:
        return [compressed(np.moveaxis(padded(self.samples(light), self.tile), 2, 0))]

    def description(self) -> dict[str, bytes]:
        import zarr

        store: dict[str, Any] = {}
        group, channels = (
            zarr.create_group(store, attributes=_attributes(self.request, len(self.levels))),
            3 + self.request.has_alpha,
        )
        for level in self.levels:
            group.create_array(
                str(level),
                shape=(channels, *self.shape(level)),
                chunks=(channels, *self.tile),
                dtype=self.request.dtype,
                compressors=COMPRESSOR,
                dimension_names=tuple(_AXES),
            )
        return files_of(store)


def _attributes(request: Request, levels: int) -> dict[str, Any]:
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
    white = 1 if request.is_linear else np.iinfo(request.dtype).max
    window = {"min": 0, "max": white, "start": 0, "end": white}
    channels = [{"label": name, "color": rgb, "active": True, "window": window} for name, rgb in _CHANNELS.items()]
    if request.has_alpha:  # Viewers add up the channels that are active.
        channels.append({"label": "alpha", "color": "FFFFFF", "active": False, "window": window})
    return {
        "ome": {
            "version": "0.5",
            "multiscales": [{"name": "picture", "type": "mean", "axes": axes, "datasets": datasets}],
            "omero": {"channels": channels, "rdefs": {"model": "color"}},
        },
        "tilehdr": {
            "format": "picture",
            "version": FORMAT_VERSION,
            "colour_space": SPACES[request.look.colour_space].title,
            "transfer": "linear" if request.is_linear else "sRGB",
        },
    }
