"""The readers, under the names that stored frames give them."""

from importlib import import_module
from typing import Any, NamedTuple

from tilehdr.sensor.frame import ReaderName

PICTURE = 3  # the rank of the formats in which cameras save developed pictures beside their RAW files


class Reader(NamedTuple):
    """A module of this package. It has `decode` if `native`, `open_image_files` if `plain`, and else `open_image`."""

    module: str
    rank: int  # of the files that hold one shot, the lowest is nearest to the sensor
    native: bool = False  # decodes whole frames, in a library that a damaged file can crash
    plain: bool = False  # gives images that `layers.describe` has yet to make frames of

    def load(self) -> Any:
        """Import the module. LibRaw, OpenImageIO and zarr are slow to load, so that waits until a file needs them."""
        return import_module(f"tilehdr.readers.{self.module}")


READERS: dict[ReaderName, Reader] = {
    "LibRaw": Reader("libraw", 0, native=True),
    "DNG": Reader("dng", 1),
    "TIFF": Reader("tiff", 2, plain=True),
    "EXR": Reader("exr", 2, plain=True),
    "zarr": Reader("zarr_frames", 2, plain=True),
    "JPEG": Reader("jpeg", PICTURE, plain=True),
    "PNG": Reader("png", PICTURE, plain=True),
    "BMP": Reader("bmp", PICTURE, plain=True),
    "HEIF": Reader("heif", PICTURE, plain=True),  # AVIF too
    "headerless": Reader("headerless", 2),
    "array": Reader("arrays", 2),  # already open
    # These hold whole clips, and only video opens them.
    "MLV": Reader("mlv", 1),
    "movie": Reader("movie", PICTURE),
}
