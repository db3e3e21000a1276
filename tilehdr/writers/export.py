"""A result developed for a file: its samples, by blocks or by bands, and its metadata."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import BLOCK, Progress, blocks, in_order, joined, part_of
from tilehdr.develop.colour import encode
from tilehdr.develop.look import Look
from tilehdr.develop.picture import DisplayPicture, LinearPicture
from tilehdr.develop.resize import Picture, Resized, resized
from tilehdr.formats import exif
from tilehdr.formats.ifd import Field, Kind, pack_directory
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers.icc import icc_profile
from tilehdr.writers.request import Request
from tilehdr.writers.tiff_fields import HEADER_BYTES, by_code, header
from tilehdr.writers.tile_cache import cached

LINEAR_UNIT = "Linear light; 1 is the white of the reference frame"

_METERING_SHARE = 0.15  # of the time that a tone-mapped picture takes
_RESOLUTION = by_code(XResolution=(Kind.RATIONAL, 72), YResolution=(Kind.RATIONAL, 72), ResolutionUnit=(Kind.SHORT, 2))
_UNCALIBRATED = 0xFFFF  # EXIF's word for any colour space but sRGB
_COMPONENTS, _FLASHPIX_VERSION, _COLOUR_SPACE, _PIXELS_WIDE, _PIXELS_HIGH = 37121, 40960, 40961, 40962, 40963


@dataclass(frozen=True)
class Export:
    developed: LinearPicture  # at the sensor's size
    picture: Picture  # at the file's size
    radiance: Radiance  # for its metadata
    look: Look
    dtype: np.dtype  # integers hold a tone-mapped picture, floats linear light
    workers: int
    progress: Progress

    @classmethod
    def of(cls, request: Request) -> "Export":
        """For a tone-mapped picture, this reads the whole result once."""
        radiance = replace(request.radiance, pixels=cached(request.radiance.pixels))
        look, neutral, workers, progress = request.look, request.neutral, request.workers, request.progress
        if request.dtype.kind == "f":
            developed = LinearPicture(radiance, look, neutral=neutral, workers=workers)
        else:
            metering, progress = part_of(progress, 0, _METERING_SHARE), part_of(progress, _METERING_SHARE, 1)
            developed = DisplayPicture(
                radiance, look, neutral=neutral, tone=request.tone, workers=workers, progress=metering
            )
        picture = resized(developed, request.picture_shape)
        return cls(developed, picture, radiance, look, request.dtype, workers, progress)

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
        return joined(self.blocks(samples), self.picture.shape[1])

    def main_fields(self) -> dict[int, Field]:
        """The TIFF tags for camera and author. The pixels are upright already."""
        unit = by_code(ImageDescription=(Kind.ASCII, LINEAR_UNIT)) if self.is_linear else {}
        return unit | exif.camera_fields(replace(self.radiance.camera, orientation=1)) | _RESOLUTION

    def exif_directories(self, offset: int, extra: dict[int, Field] | None = None) -> tuple[bytes, dict[int, Field]]:
        """The EXIF and GPS directories for a file offset, and the tags that point to them."""
        is_srgb = self.look.colour_space == "srgb" and not self.is_linear
        own = {
            _FLASHPIX_VERSION: (Kind.UNDEFINED, b"0100"),
            _COLOUR_SPACE: (Kind.SHORT, 1 if is_srgb else _UNCALIBRATED),
        }
        return exif.pack_exif(self.radiance, offset, own | (extra or {}))

    def exif_block(self) -> bytes:
        """EXIF as JPEG and PNG hold it: a TIFF structure without pixels."""
        height, width = self.picture.shape
        picture = {
            _COMPONENTS: (Kind.UNDEFINED, b"\1\2\3\0"),
            _PIXELS_WIDE: (Kind.LONG, width),
            _PIXELS_HIGH: (Kind.LONG, height),
        }
        directories, pointers = self.exif_directories(HEADER_BYTES, picture)
        main = self.main_fields() | pointers | by_code(YCbCrPositioning=(Kind.SHORT, 1))
        main_at = HEADER_BYTES + len(directories)
        return header(main_at) + directories + pack_directory(main, main_at)
