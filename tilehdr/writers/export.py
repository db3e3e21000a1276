"""What every writer of pictures is given, and the orders in which it can take the pixels."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import BLOCK, Progress, blocks, in_order
from tilehdr.develop.colour import encode
from tilehdr.develop.look import Look
from tilehdr.develop.resize import Picture, Resized
from tilehdr.formats import exif
from tilehdr.formats.ifd import Field, Kind, pack_directory
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers.icc import icc_profile

LINEAR_UNIT = "Linear light; 1 is the white of the reference frame"
DESCRIPTION = 270

_RESOLUTION = {282: (Kind.RATIONAL, 72), 283: (Kind.RATIONAL, 72), 296: (Kind.SHORT, 2)}
_YCBCR_POSITIONING = 531
_COMPONENTS, _FLASHPIX_VERSION, _COLOUR_SPACE, _PIXELS_WIDE, _PIXELS_HIGH = 37121, 40960, 40961, 40962, 40963


@dataclass(frozen=True)
class Export:
    picture: Picture
    radiance: Radiance  # for its metadata
    look: Look
    dtype: np.dtype  # integers hold a tone-mapped picture, floats linear light
    workers: int
    progress: Progress

    @property
    def is_linear(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def profile(self) -> bytes:
        return icc_profile(self.look.colour_space, linear=self.is_linear)

    def samples(self, box: Box) -> np.ndarray:
        return encode(self.picture.render(box), self.dtype)

    def blocks(self, samples: Callable[[Box], np.ndarray] | None = None) -> Iterator[tuple[Box, np.ndarray]]:
        """Each block with its samples, or with what `samples` makes of it, row by row."""
        block = self.picture.block if isinstance(self.picture, Resized) else BLOCK
        return in_order(samples or self.samples, blocks(self.picture.shape, block), self.workers, self.progress)

    def bands(self, samples: Callable[[Box], np.ndarray] | None = None) -> Iterator[np.ndarray]:
        """Each row of `blocks`, joined. A band is overwritten by the next."""
        width = self.picture.shape[1]
        for box, block in self.blocks(samples):
            if box.top == box.left == 0:
                buffer = np.empty((len(block), width, block.shape[2]), self.dtype)
            band = buffer[: len(block)]
            band[:, box.left : box.right] = block
            if box.right == width:
                yield band

    def main_fields(self) -> dict[int, Field]:
        """The TIFF tags for camera and author. The pixels are upright already."""
        unit = {DESCRIPTION: (Kind.ASCII, LINEAR_UNIT)} if self.is_linear else {}
        return unit | exif.camera_fields(replace(self.radiance.camera, orientation=1)) | _RESOLUTION

    def exif_directories(self, offset: int, extra: dict[int, Field] | None = None) -> tuple[bytes, dict[int, Field]]:
        """The EXIF and GPS directories for a file offset, and the tags that point to them."""
        is_srgb = self.look.colour_space == "srgb" and not self.is_linear
        own = {_FLASHPIX_VERSION: (Kind.UNDEFINED, b"0100"), _COLOUR_SPACE: (Kind.SHORT, 1 if is_srgb else 0xFFFF)}
        return exif.pack_exif(self.radiance, offset, own | (extra or {}))

    def exif_block(self) -> bytes:
        """EXIF as JPEG and PNG hold it: a TIFF structure without pixels."""
        height, width = self.picture.shape
        picture = {
            _COMPONENTS: (Kind.UNDEFINED, b"\1\2\3\0"),
            _PIXELS_WIDE: (Kind.LONG, width),
            _PIXELS_HIGH: (Kind.LONG, height),
        }
        directories, pointers = self.exif_directories(8, picture)
        main = self.main_fields() | pointers | {_YCBCR_POSITIONING: (Kind.SHORT, 1)}
        start = 8 + len(directories)
        return b"II*\0" + struct.pack("<I", start) + directories + pack_directory(main, start)
