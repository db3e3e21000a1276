"""The formats that a result can be written in: choosing one by suffix, what it can hold, and writing it."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tilehdr.develop.balance import Neutral, check_multipliers
from tilehdr.develop.blocks import Progress, ignore
from tilehdr.develop.look import Look, parse_white_balance
from tilehdr.develop.resize import fit
from tilehdr.develop.tone import Tone
from tilehdr.errors import InputError
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.storage.destination import check_destination, reporting_errors
from tilehdr.storage.draft import Draft, private_draft
from tilehdr.storage.pieces import Spool
from tilehdr.storage.sources import is_url, parent
from tilehdr.writers.bigtiff import BigTiffWriter
from tilehdr.writers.deep_zoom import DeepZoomWriter
from tilehdr.writers.dng import DngWriter
from tilehdr.writers.export import Export
from tilehdr.writers.exr import ExrWriter
from tilehdr.writers.jpeg import JpegWriter
from tilehdr.writers.movie import DEFAULT_CODECS
from tilehdr.writers.ome_zarr import OmeZarrWriter
from tilehdr.writers.png import PngWriter
from tilehdr.writers.request import Request
from tilehdr.writers.steps import Steps
from tilehdr.writers.tiff import tiff_writer
from tilehdr.writers.ultra_hdr import UltraHdrWriter
from tilehdr.writers.writer import FolderWriter, Writer
from tilehdr.writers.zarr_result import ResultWriter

_DTYPES = {"8": "uint8", "16": "uint16", "half": "float16", "float": "float32"}
_ANY_DEPTH = ("16", "8", "half", "float")


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    writer: Callable[[Request], Writer]
    depths: tuple[str, ...]  # the first is the default
    sides: tuple[int, int] = (1, 2**31 - 1)  # the shortest and the longest
    most_samples: int | None = None
    index: str | None = None  # in a format that is a folder, the file that opens it
    developed: bool = True  # False if it holds the sensor's light as it was merged
    reducible: bool = False  # whether `Look.max_side` applies

    def depth_for(self, look: Look) -> str:
        return str(look.depth) if look.depth in self.depths else self.depths[0]


def _jpeg_writer(request: Request) -> Writer:
    return UltraHdrWriter(request) if request.look.ultra_hdr else JpegWriter(request)


DNG = Format(
    "DNG",
    (".dng",),
    DngWriter,
    ("float", "half", "16"),
    # LibRaw's limits, which also keep the file within the 4 GB of a classic TIFF.
    sides=(22, 64_000),
    most_samples=500_000_000,
    developed=False,
)
JPEG = Format("JPEG", (".jpg", ".jpeg"), _jpeg_writer, ("8",), sides=(1, 65_500), reducible=True)
PNG = Format("PNG", (".png",), PngWriter, ("8", "16"), sides=(1, 1_000_000), reducible=True)
EXR = Format("OpenEXR", (".exr",), ExrWriter, ("half", "float"))
TIFF = Format("TIFF", (".tif", ".tiff"), tiff_writer, _ANY_DEPTH)
BIGTIFF = Format("BigTIFF", (".btf",), BigTiffWriter, _ANY_DEPTH)
OME_ZARR = Format("OME-Zarr", (".ome.zarr",), OmeZarrWriter, _ANY_DEPTH, index="zarr.json")
DEEP_ZOOM = Format("Deep Zoom", (".dzi",), DeepZoomWriter, ("8",), index="index.html")
ZARR = Format("zarr", (".zarr",), ResultWriter, ("float",), index="zarr.json", developed=False)
FORMATS = (DNG, JPEG, PNG, EXR, TIFF, BIGTIFF, OME_ZARR, DEEP_ZOOM, ZARR)  # .ome.zarr is tried before .zarr


def format_of(path: str | os.PathLike[str]) -> Format:
    name = os.fspath(path).rstrip("/\\").lower()
    for form in FORMATS:
        if name.endswith(form.suffixes):
            return form
    raise InputError(f"{path}: the suffix names no format that tilehdr writes. Use one of: {_listed(FORMATS)}.")


def index_of(path: str) -> str | None:
    """The file that opens an output, if its name is that of a format that is a folder."""
    return next((form.index for form in FORMATS if path.rstrip("/\\").lower().endswith(form.suffixes)), None)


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


def writer_for(radiance: Radiance, path: str, look: Look) -> Writer:
    form = format_of(path)
    look = look if form.reducible else replace(look, max_side=None)
    return form.writer(Request(radiance, look, np.dtype(_DTYPES[form.depth_for(look)])))


def depth_warnings(path: str, look: Look) -> list[str]:
    form = format_of(path)
    if look.depth in (None, depth := form.depth_for(look)) or len(form.depths) == 1:
        return []
    return [f"{path}: {form.name} has no depth {look.depth}, so it is written as {depth}."]


def write_output(radiance: Radiance, path: str | os.PathLike[str], look: Look, **options: Any) -> None:
    """`write_outputs`, for one."""
    write_outputs(radiance, [os.fspath(path)], look, **options)


def write_outputs(
    radiance: Radiance,
    paths: Sequence[str],
    look: Look,
    *,
    workers: int = 1,
    progress: Progress = ignore,
    warn: Callable[[str], None] = ignore,
    neutral: Neutral | None = None,
    tone: Tone | None = None,
) -> None:
    """Write to paths or URLs in this process, each whole or not at all, replacing what is there.

    `neutral` and `tone` stand in for what would be measured on this image, so that a series of pictures match.
    """
    for path in paths:
        check_output(path, radiance.shape, radiance.layout, look)
        for warning in depth_warnings(path, look):
            warn(warning)
    writers = {path: writer_for(radiance, path, look) for path in paths}
    steps = Steps.of(radiance, list(writers.values()), look, is_balanced=neutral is not None)
    with ExitStack() as stack:
        stack.enter_context(reporting_errors(paths[0]))
        drafts = {path: stack.enter_context(_draft(path, writer)) for path, writer in writers.items()}
        spool = stack.enter_context(closing(Spool(next((parent(path) for path in paths if not is_url(path)), None))))
        Export(radiance, writers, look, steps, spool, workers, neutral, tone).run_all(drafts, progress)


def _draft(path: str, writer: Writer) -> AbstractContextManager[Draft | None]:
    if not isinstance(writer, FolderWriter):
        return nullcontext()
    return private_draft(path, str(index_of(path)), writer.description)
