"""Tiled BigTIFF whose later pages are the first at half size, quarter size and so on."""

from contextlib import closing
from itertools import islice
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE
from tilehdr.formats.exif import SOFTWARE
from tilehdr.formats.ifd import Kind
from tilehdr.writers.export import DESCRIPTION, Export
from tilehdr.writers.pyramid import level_shapes, pyramid_tiles


def write_bigtiff(export: Export, path: Path) -> None:
    shapes = level_shapes(export.picture.shape)
    texts = {code: text.encode() for code, (kind, text) in export.main_fields().items() if kind == Kind.ASCII}
    named = {"software": texts.pop(SOFTWARE), "description": texts.pop(DESCRIPTION, None)}
    first_page = {**named, "extratags": [(code, Kind.ASCII, 0, text, True) for code, text in texts.items()]}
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
                **({"subfiletype": tifffile.FILETYPE.REDUCEDIMAGE, "software": False} if level else first_page),
            )
