"""Tiled BigTIFF whose later pages are the first at half size, quarter size and so on."""

from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile

from tilehdr.box import Box
from tilehdr.formats.ifd import Kind
from tilehdr.writers.deflate import deflate
from tilehdr.writers.request import Request
from tilehdr.writers.writer import FileWriter, Source, padded

_LATER_PAGE: dict[str, Any] = {"subfiletype": tifffile.FILETYPE.REDUCEDIMAGE, "software": False}


class BigTiffWriter(FileWriter):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.levels = self.pyramid()

    def encode(self, level: int, tile: Box, light: np.ndarray) -> bytes:
        predict = imagecodecs.floatpred_encode if self.request.is_linear else imagecodecs.delta_encode
        predicted: Any = predict(padded(self.samples(light), self.tile), axis=-2)
        return deflate(predicted)

    def join(self, source: Source, file: BinaryIO) -> None:
        request = self.request
        with tifffile.TiffWriter(file, bigtiff=True) as tiff:
            for level in self.levels:
                tiff.write(
                    (data for _, data in source.tiles(level)),
                    shape=(*self.shape(level), 3 + request.has_alpha),
                    dtype=request.dtype,
                    tile=self.tile,
                    photometric="rgb",
                    extrasamples=[alpha_kind(request)] if request.has_alpha else None,
                    compression="zlib",
                    predictor=True,
                    iccprofile=request.profile,
                    metadata=None,
                    **(_LATER_PAGE if level else _first_page(request)),
                )


def alpha_kind(request: Request) -> int:
    return tifffile.EXTRASAMPLE.ASSOCALPHA if request.is_linear else tifffile.EXTRASAMPLE.UNASSALPHA


def _first_page(request: Request) -> dict[str, Any]:
    """The texts about camera and author, as arguments for tifffile, which takes two of them only by name."""
    texts = {code: text.encode() for code, (kind, text) in request.main_fields().items() if kind == Kind.ASCII}
    xmp = [(tifffile.TIFF.TAGS["XMP"], Kind.BYTE, len(request.xmp), request.xmp, True)] if request.xmp else []
    return {
        "software": texts.pop(tifffile.TIFF.TAGS["Software"]),
        "description": texts.pop(tifffile.TIFF.TAGS["ImageDescription"], None),
        "extratags": [(code, Kind.ASCII, 0, text, True) for code, text in texts.items()] + xmp,
    }
