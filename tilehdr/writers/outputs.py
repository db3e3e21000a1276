"""The formats that a result can be written in: choosing one by suffix, what it can hold, and writing it."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tilehdr.develop.balance import Neutral, check_multipliers
from tilehdr.develop.blocks import Progress, ignore
from tilehdr.develop.look import Look, parse_white_balance
from tilehdr.develop.resize import fit
from tilehdr.develop.tone import Tone
from tilehdr.errors import InputError
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.storage.destination import check_destination, staged
from tilehdr.writers.bigtiff import write_bigtiff
from tilehdr.writers.deep_zoom import write_deep_zoom
from tilehdr.writers.dng import write_dng_with_preview
from tilehdr.writers.exr import check_exr_folder, write_exr
from tilehdr.writers.jpeg import write_jpeg
from tilehdr.writers.movie import DEFAULT_CODECS
from tilehdr.writers.ome_zarr import write_ome_zarr
from tilehdr.writers.png import write_png
from tilehdr.writers.request import Request
from tilehdr.writers.tiff import write_tiff
from tilehdr.writers.ultra_hdr import write_ultra_hdr
from tilehdr.writers.zarr_result import write_result

_DTYPES = {"8": "uint8", "16": "uint16", "half": "float16", "float": "float32"}
_ANY_DEPTH = ("16", "8", "half", "float")


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    write: Callable[[Request, Path], None]
    depths: tuple[str, ...]  # the first is the default
    sides: tuple[int, int] = (1, 2**31 - 1)  # the shortest and the longest
    most_samples: int | None = None
    index: str | None = None  # in a format that is a folder, the file that opens it
    developed: bool = True  # False if it holds the sensor's light as it was merged
    reducible: bool = False  # whether `Look.max_side` applies

    def depth_for(self, look: Look) -> str:
        return str(look.depth) if look.depth in self.depths else self.depths[0]


def _write_either_jpeg(request: Request, path: Path) -> None:
    (write_ultra_hdr if request.look.ultra_hdr else write_jpeg)(request, path)


DNG = Format(
    "DNG",
    (".dng",),
    write_dng_with_preview,
    ("float", "half", "16"),
    # LibRaw's limits, which also keep the file within the 4 GB of a classic TIFF.
    sides=(22, 64_000),
    most_samples=500_000_000,
    developed=False,
)
JPEG = Format("JPEG", (".jpg", ".jpeg"), _write_either_jpeg, ("8",), sides=(1, 65_500), reducible=True)
PNG = Format("PNG", (".png",), write_png, ("8", "16"), sides=(1, 1_000_000), reducible=True)
EXR = Format("OpenEXR", (".exr",), write_exr, ("half", "float"))
TIFF = Format("TIFF", (".tif", ".tiff"), write_tiff, _ANY_DEPTH)
BIGTIFF = Format("BigTIFF", (".btf",), write_bigtiff, _ANY_DEPTH)
OME_ZARR = Format("OME-Zarr", (".ome.zarr",), write_ome_zarr, _ANY_DEPTH, index="zarr.json")
DEEP_ZOOM = Format("Deep Zoom", (".dzi",), write_deep_zoom, ("8",), index="index.html")
ZARR = Format("zarr", (".zarr",), write_result, ("float",), index="zarr.json", developed=False)
FORMATS = (DNG, JPEG, PNG, EXR, TIFF, BIGTIFF, OME_ZARR, DEEP_ZOOM, ZARR)  # .ome.zarr is tried before .zarr


def format_of(path: str | os.PathLike[str]) -> Format:
    name = os.fspath(path).rstrip("/\\").lower()
    for form in FORMATS:
        if name.endswith(form.suffixes):
            return form
    raise InputError(f"{path}: the suffix names no format that tilehdr writes. Use one of: {_listed(FORMATS)}.")


def is_tone_mapped(path: str | os.PathLike[str], look: Look) -> bool:
    """Whether an output is a picture for a display, and not linear or undeveloped light."""
    form = format_of(path)
    return form.developed and form.depth_for(look) in ("8", "16")


def check_output(path: str | os.PathLike[str], shape: tuple[int, int], layout: Layout, look: Look) -> None:
    """Refuse, before any work, an output that could not be written."""
    form = format_of(path)
    if not _holds(form, shape, layout, look):
        limit = f"{form.sides[0]:,} to {form.sides[1]:,} pixels a side"
        if form.most_samples:
            limit += f" and {form.most_samples / 1e6:.0f} million samples"
        able = _listed(tuple(other for other in FORMATS if _holds(other, shape, layout, look)))
        raise InputError(
            f"{path}: the picture is {shape[1]:,} × {shape[0]:,} pixels, and {form.name} holds {limit}. "
            f"Write one of {able}, or a smaller .jpg with --max-side."
        )
    if form.developed and layout.planes > 1 and isinstance(parse_white_balance(look.white_balance), tuple):
        check_multipliers(layout)
    if form is JPEG and look.ultra_hdr and look.colour_space.startswith("aces"):
        raise InputError(f"{path}: Ultra HDR cannot be in {look.colour_space}. Use srgb, p3 or rec2020.")
    check_destination(os.fspath(path), form.index)
    if form is EXR:
        check_exr_folder(os.fspath(path))


def unused_options(paths: Sequence[str], look: Look) -> Iterator[str]:
    """A warning for each option that was given and that none of the outputs takes."""
    formats = [format_of(path) for path in paths if Path(path).suffix.lower() not in DEFAULT_CODECS]
    if look.ultra_hdr and JPEG not in formats:
        yield "--ultra-hdr has no effect, since no output is a JPEG."
    if look.max_side and len(formats) == len(paths) and not any(form.reducible for form in formats):
        yield "--max-side has no effect, since no output is a JPEG, a PNG or a movie."


def _holds(form: Format, shape: tuple[int, int], layout: Layout, look: Look) -> bool:
    if form.reducible:
        shape = fit(shape, look.max_side)
    if form.most_samples and math.prod(layout.image_shape(shape)) > form.most_samples:
        return False
    return form.sides[0] <= min(shape) and max(shape) <= form.sides[1]


def _listed(formats: tuple[Format, ...]) -> str:
    return " ".join(form.suffixes[0] for form in formats)


def write_output(
    radiance: Radiance,
    path: str | os.PathLike[str],
    look: Look,
    *,
    workers: int = 1,
    progress: Progress = ignore,
    warn: Callable[[str], None] = ignore,
    neutral: Neutral | None = None,
    tone: Tone | None = None,
) -> None:
    """Write to a path or URL, whole or not at all, replacing what is there.

    `neutral` and `tone` stand in for what would be measured on this image, so that a series of pictures match.
    """
    check_output(path, radiance.shape, radiance.layout, look)
    form = format_of(path)
    depth = form.depth_for(look)
    if look.depth not in (None, depth) and len(form.depths) > 1:
        warn(f"{path}: {form.name} has no depth {look.depth}, so it is written as {depth}.")
    if not form.reducible:
        look = replace(look, max_side=None)
    with staged(path, form.index) as draft:
        form.write(Request(radiance, look, np.dtype(_DTYPES[depth]), workers, progress, neutral, tone), draft)
