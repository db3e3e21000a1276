"""What every writer is given, and the metadata that pictures share."""

from dataclasses import dataclass, replace

import numpy as np

from tilehdr.develop.look import Look
from tilehdr.develop.orientation import upright_shape
from tilehdr.develop.resize import fit, square_shape
from tilehdr.formats import exif
from tilehdr.formats.ifd import Field, Kind, pack_directory
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers.icc import icc_profile
from tilehdr.writers.tiff_fields import HEADER_BYTES, by_code, header
from tilehdr.writers.xmp import sphere_attributes, xmp_packet

LINEAR_UNIT = "Linear light; 1 is the white of the reference frame"

_RESOLUTION = by_code(XResolution=(Kind.RATIONAL, 72), YResolution=(Kind.RATIONAL, 72), ResolutionUnit=(Kind.SHORT, 2))
_UNCALIBRATED = 0xFFFF  # EXIF's word for any colour space but sRGB
_COMPONENTS, _FLASHPIX_VERSION, _COLOUR_SPACE, _PIXELS_WIDE, _PIXELS_HIGH = 37121, 40960, 40961, 40962, 40963


@dataclass(frozen=True)
class Request:
    radiance: Radiance
    look: Look
    dtype: np.dtype  # of the stored samples: integers hold a tone-mapped picture, floats linear light

    @property
    def full_shape(self) -> tuple[int, int]:
        """Once developed: upright, and with square pixels."""
        camera = self.radiance.camera
        return square_shape(upright_shape(self.radiance.shape, camera.orientation), camera)

    @property
    def picture_shape(self) -> tuple[int, int]:
        """Reduced as the look says."""
        return fit(self.full_shape, self.look.max_side)

    @property
    def is_linear(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def has_alpha(self) -> bool:
        return self.radiance.coverage is not None

    @property
    def profile(self) -> bytes:
        return icc_profile(self.look.colour_space, linear=self.is_linear)

    @property
    def sphere(self) -> str:
        """The XMP attributes that place a panorama, or none."""
        return sphere_attributes(self.radiance, self.picture_shape)

    @property
    def xmp(self) -> bytes:
        return xmp_packet(self.sphere) if self.sphere else b""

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
        height, width = self.picture_shape
        picture = {
            _COMPONENTS: (Kind.UNDEFINED, b"\1\2\3\0"),
            _PIXELS_WIDE: (Kind.LONG, width),
            _PIXELS_HIGH: (Kind.LONG, height),
        }
        directories, pointers = self.exif_directories(HEADER_BYTES, picture)
        main = self.main_fields() | pointers | by_code(YCbCrPositioning=(Kind.SHORT, 1))
        main_at = HEADER_BYTES + len(directories)
        return header(main_at) + directories + pack_directory(main, main_at)
