"""What calibration found, and the evidence for it."""

from dataclasses import dataclass, field

from tilehdr.sensor.layout import Layout
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.noise_curve import NoisePoint


@dataclass(frozen=True)
class Evidence:
    """What a frame's file states, and where its sensor model came from."""

    source: str
    stated_exposure: float | None  # relative to the shortest, from time, ISO and aperture; None without them
    stated_black: tuple[float, ...]
    stated_white: tuple[float, ...]
    noise_source: str  # "frames", "profile" (the DNG's, which the frames bear out) or "assumed" (too few pixels)
    noise_points: dict[str, list[NoisePoint]]  # by colour, from all the frames that share this one's curve
    exposure_source: str = "stated"  # or "measured", or "assumed" where neither files nor pixels tell


@dataclass(frozen=True)
class Calibration:
    """Lists hold an item for each frame, in the order given."""

    models: list[SensorModel] = field(metadata={"key": "responses"})
    evidence: list[Evidence]
    layout: Layout
    cell_pixels: int  # plane pixels in a cell of the overviews
    least_variance: float  # that of rounding
