"""What a file states about a frame and its camera. Plain data, so that it can be stored as JSON."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from tilehdr.sensor.layout import Layout

Warn = Callable[[str], None]  # receives each warning for the user
ReaderName = Literal[
    "LibRaw", "DNG", "TIFF", "EXR", "zarr", "array", "JPEG", "PNG", "BMP", "HEIF", "headerless", "movie", "MLV"
]


@dataclass(frozen=True)
class Camera:
    """What developing needs, and what results carry over."""

    make: str = ""
    model: str = ""
    # XYZ under D65 to camera colours, a row for each of `channels`; None when unknown.
    xyz_to_camera: tuple[tuple[float, ...], ...] | None = None
    # The camera's values for white as shot, for each of `channels`; None when unknown.
    neutral: tuple[float, ...] | None = None
    channels: str = "RGB"
    orientation: int = 1  # as in EXIF
    baseline_exposure: float = 0.0  # stops by which the camera asks that its frames be brightened
    pixel_aspect: float = 1.0  # a pixel's width over its height
    # Lens, date, GPS, author, copyright and corrections, by tag name: text, a number or a list of numbers.
    tags: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The maker and the model, which often starts with the maker's name already."""
        maker = next(iter(self.make.split()), "")
        return (self.model if self.model.casefold().startswith(maker.casefold()) else f"{maker} {self.model}").strip()


@dataclass(frozen=True)
class Response:
    """The curve that a camera or an editor put a developed frame through."""

    light: tuple[float, ...]  # from 0 to 1, at evenly spaced codes. It stays at 1 from where the frames saturate.
    # "stated" by the file or by --gamma; "recovered" from the frames; or "assumed", which is recovered in shape only,
    # with a usual contrast, since the exposures are unknown.
    source: str
    of_linear: bool = False  # the files hold linear values, and the codes are those that sRGB would give them

    @property
    def origin(self) -> str:
        return {
            "stated": "as stated",
            "recovered": "recovered from the frames",
            "assumed": "recovered from the frames, with a usual contrast assumed",
        }[self.source]


@dataclass(frozen=True)
class Frame:
    """One exposure, before anything is measured."""

    source: str  # a path or URL, or a name for an array
    shape: tuple[int, int]  # of the picture, without the sensor's margins
    layout: Layout
    reader: ReaderName
    windowed: bool  # whether a part can be read without decoding the whole
    page: int = 0  # which image, in a file that holds several
    # Sensor values for each plane. Empty until decoding, where the header does not tell; white may stay unknown.
    black: tuple[float, ...] = ()
    white: tuple[float, ...] = ()
    seconds: float | None = None
    iso: float | None = None
    f_number: float | None = None
    taken: float | None = None  # seconds since 1970, on the camera's clock
    # A DNG's noise profile: (scale, offset) for each plane, on values from 0 to 1.
    noise_profile: tuple[tuple[float, float], ...] | None = None
    camera: Camera = field(default_factory=Camera)
    dtype: str = "uint16"  # of the values that reading gives
    banded: bool = False  # windows are cheap only as full-width bands, from top to bottom
    origin: tuple[int, int] = (0, 0)  # row and column of the stored image at which the frame starts
    encoding: str = "linear"  # what reading undoes: "profile", or a curve that `parse_gamma` knows
    isolated: bool = False  # decode it in a helper process, which a damaged file may crash
    merged: bool = False  # the file is a result of tilehdr
    response: Response | None = None  # what reading undoes instead of `encoding`, in a developed frame
    coded: bool = False  # a copy of it holds its 8-bit codes, a quarter of the size of its values
    packing: str = ""  # how a file without a header stores its samples

    @property
    def sample_bytes(self) -> int:
        """At most, in a copy of it."""
        return 1 if self.coded else 2 if self.dtype in ("uint8", "uint16") else 4


def stated_exposures(frames: Sequence[Frame]) -> list[float] | None:
    """Time · ISO / f², relative to the least. A setting that any frame lacks is taken to be the same in all."""
    exposures, stated = np.ones(len(frames)), False
    for name, power in (("seconds", 1), ("iso", 1), ("f_number", -2)):
        values = np.array([getattr(frame, name) or 0 for frame in frames], float)
        if (np.isfinite(values) & (values > 0)).all():
            exposures *= (values / values.min()) ** power
            stated |= name == "seconds" or values.min() < values.max()
    return (exposures / exposures.min()).tolist() if stated else None
