"""Tiled BigTIFF whose later pages are the first at half size, quarter size and so on."""

from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE
from tilehdr.formats.ifd import Kind
from tilehdr.writers.export import Export
from tilehdr.writers.pyramid import level_shapes, pyramid_tiles
from tilehdr.writers.request import Request

_LATER_PAGE: dict[str, Any] = {"subfiletype": tifffile.FILETYPE.REDUCEDIMAGE, "software": False}


def write_bigtiff(request: Request, path: Path) -> None:
    export = Export.of(request)
    shapes = level_shapes(export.picture.shape)
    predict = imagecodecs.floatpred_encode if export.is_linear else imagecodecs.delta_encode

    def compress(_: int, tile: Box, samples: np.ndarray) -> bytes:
        whole = np.pad(samples, ((0, TILE - tile.shape[0]), (0, TILE - tile.shape[1]), (0, 0)))
        return bytes(imagecodecs.deflate_encode(predict(whole, axis=-2).tobytes(), level=1))

    with (
        tifffile.TiffWriter(path, bigtiff=True) as tiff,
        closing(pyramid_tiles(export, shapes, path.parent, compress)) as tiles,
    ):
        for level, shape in enumerate(shapes):
            rows, columns = Box.of(shape).shrink(TILE).shape
            tiff.write(
                islice(tiles, rows * columns),
                shape=(*shape, 3),
                dtype=export.dtype,
                tile=(TILE, TILE),
                photometric="rgb",
                compression="zlib",
                predictor=True,
                iccprofile=export.profile,
                metadata=None,
                **(_LATER_PAGE if level else _first_page(export)),
            )


def _first_page(export: Export) -> dict[str, Any]:
    """The texts about camera and author, as arguments for tifffile, which takes two of them only by name."""
    texts = {code: text.encode() for code, (kind, text) in export.main_fields().items() if kind == Kind.ASCII}
    return {
        "software": texts.pop(tifffile.TIFF.TAGS["Software"]),
        "description": texts.pop(tifffile.TIFF.TAGS["ImageDescription"], None),
        "extratags": [(code, Kind.ASCII, 0, text, True) for code, text in texts.items()],
    }
