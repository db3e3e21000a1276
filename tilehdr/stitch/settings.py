"""The settings of a panorama. Imports no NumPy, so that `--help` is quick."""

import os
from dataclasses import dataclass

from tilehdr.errors import InputError
from tilehdr.formats.limits import MAX_FRAMES
from tilehdr.option import option
from tilehdr.settings import MERGING, Location, Settings
from tilehdr.storage.paths import absolute

PANORAMA = "Panorama"
FOR_ONE_MERGE = ("crop", "wrap")
PROJECTIONS = ("rectilinear", "cylindrical", "equirectangular")  # in the order of Hugin's numbers


@dataclass(frozen=True, kw_only=True)
class PanoramaSettings(Settings):
    """Every option of `tilehdr panorama`."""

    reference: int | str | None = option(
        None,
        "The frame of each bracket that the others are aligned to, counted from 0. By default, the middle exposure.",
        metavar="INDEX",
        section=MERGING,
    )
    report: Location | None = option(
        None, "Write an HTML page on the layout, the seams and the errors.", metavar="FILE", section=MERGING
    )
    projection: str | None = option(
        None, "The canvas. By default, the field of view chooses.", choices=PROJECTIONS, section=PANORAMA
    )
    scale: float = option(
        1.0, "Reduce the canvas to this share of its width.", metavar="FACTOR", limits=(0.01, 1), section=PANORAMA
    )
    preview: bool = option(False, "Stitch a small picture at once, from one frame of each position.", section=PANORAMA)
    size: int | None = option(
        None, "Take every N frames as a position.", metavar="N", limits=(1, MAX_FRAMES), section=PANORAMA
    )
    project: Location | None = option(
        None, "Take the geometry, canvas, crop and masks from this Hugin project.", metavar="FILE.pto", section=PANORAMA
    )
    save_project: Location | None = option(
        None, "Write the geometry as a Hugin project.", metavar="FILE.pto", section=PANORAMA
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in FOR_ONE_MERGE:
            if getattr(self, name):
                raise InputError(
                    f"{name} is an option of a single merge. A panorama's canvas decides it: leave it out."
                )
        if self.reference == "auto":
            raise InputError(
                "reference cannot be auto, since positions are placed before they are merged. Give a number."
            )
        if self.project and self.projection:
            raise InputError("A project states its own projection. Give either project or projection.")
        for name in ("project", "save_project", "report"):
            if (path := getattr(self, name)) is not None:
                if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
                    raise InputError(f"{name} cannot be {path!r}. Give a path.")
                object.__setattr__(self, name, absolute(path))
