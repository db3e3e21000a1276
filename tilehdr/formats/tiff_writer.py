"""Tiled TIFF, and for large pictures BigTIFF with a pyramid."""

import struct
from contextlib import closing
from itertools import islice
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE
from tilehdr.formats import exif
from tilehdr.formats.export import LINEAR_UNIT, Export
from tilehdr.formats.icc_writer import icc_profile
from tilehdr.formats.ifd import Kind
from tilehdr.formats.pyramid import level_shapes, pyramid_tiles

LARGEST_PLAIN_SIDE = 16384  # float samples of this size still fit in the 4 GB of a classic TIFF
_DESCRIPTION = 270


def write_tiff(export: Export, path: Path) -> None:
    """Classic TIFF, which every program opens, unless the picture is too large to view without a pyramid."""
    if max(export.picture.shape) > LARGEST_PLAIN_SIDE:
        write_pyramid(export, path)
        return
    # tifffile will not write pointers to EXIF directories, so the tag before each keeps its place.
    stand_ins = [(code - 1, Kind.LONG, 1, 0, True) for code in export.exif_directories(0)[1]]
    _write_levels(export, path, [export.picture.shape], stand_ins, big=False)
    _append_exif(export, path)


def write_pyramid(export: Export, path: Path) -> None:
    """BigTIFF whose later pages are the first at half size, quarter size and so on."""
    _write_levels(export, path, level_shapes(export.picture.shape), [], big=True)


def _write_levels(export: Export, path: Path, shapes: list[tuple[int, int]], tags: list[tuple], *, big: bool) -> None:
    texts = {code: text for code, (kind, text) in export.main_fields().items() if kind == Kind.ASCII}
    if export.is_linear:
        texts.setdefault(_DESCRIPTION, LINEAR_UNIT)
    del texts[exif.SOFTWARE]
    first_page = {
        "description": texts.pop(_DESCRIPTION).encode() if _DESCRIPTION in texts else None,
        "extratags": tags + [(code, Kind.ASCII, 0, text.encode(), True) for code, text in texts.items()],
    }
    side = [min(TILE, -(-size // 16) * 16) for size in shapes[0]]
    predict = imagecodecs.floatpred_encode if export.is_linear else imagecodecs.delta_encode

    def compress(_: int, tile: Box, samples: np.ndarray) -> bytes:
        whole = np.pad(samples, ((0, side[0] - tile.shape[0]), (0, side[1] - tile.shape[1]), (0, 0)))
        return imagecodecs.deflate_encode(predict(whole, axis=-2), level=1)

    with (
        tifffile.TiffWriter(path, bigtiff=big, byteorder="<") as tiff,
        closing(pyramid_tiles(export, shapes, path.parent, compress)) as tiles,
    ):
        for level, shape in enumerate(shapes):
            rows, columns = Box.of(shape).shrink(TILE).shape
            tiff.write(
                islice(tiles, rows * columns),
                shape=(*shape, 3),
                dtype=export.dtype,
                tile=side,
                photometric="rgb",
                compression="zlib",
                predictor=True,
                subfiletype=1 if level else 0,
                iccprofile=icc_profile(export.look.colour_space, linear=export.is_linear),
                resolution=(72, 72),
                resolutionunit="inch",
                software="tilehdr",
                metadata=None,
                **({} if level else first_page),
            )


def _append_exif(export: Export, path: Path) -> None:
    with tifffile.TiffFile(path) as tiff:
        entries = {tag.code: tag.offset for tag in tiff.pages.first.tags}
    with path.open("r+b") as file:
        file.write(b"\0" * (file.seek(0, 2) % 2))
        directories, pointers = export.exif_directories(file.tell())
        file.write(directories)
        for code, (kind, offset) in pointers.items():
            file.seek(entries[code - 1])
            file.write(struct.pack("<HHII", code, kind, 1, offset))
