"""The formats that a result can be written in: choosing one by suffix, what it can hold, and writing it."""

import os
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tilehdr.develop.balance import Neutral, check_multipliers, choose_neutral
from tilehdr.develop.blocks import BLOCK, TILE, Progress, ignore, part_of
from tilehdr.develop.laplacian import reach
from tilehdr.develop.look import Look, parse_white_balance
from tilehdr.develop.picture import DisplayPicture, LinearPicture, thumbnail
from tilehdr.develop.resize import Picture, Resized, fit, square_shape
from tilehdr.develop.survey import survey_level
from tilehdr.develop.tone import Tone
from tilehdr.errors import InputError
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers.destination import check_destination, staged
from tilehdr.writers.dng import write_dng
from tilehdr.writers.export import Export
from tilehdr.writers.tiff import LARGEST_PLAIN_SIDE
from tilehdr.writers.tile_cache import CACHE_BYTES, cached

_ANY = 2**31 - 1
_DTYPES = {"8": "uint8", "16": "uint16", "half": "float16", "float": "float32"}
_DNG_BITS = {"half": "16", "float": "32", "16": "int16"}
_LIBRARIES = 70 * 2**20  # bytes that a writer's libraries and their buffers take
_PREVIEW_SIDES = (160, 512)
_SURVEY_SHARE = 0.15  # of the time that a tone-mapped picture takes


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    depths: tuple[str, ...]  # the first is the default
    writer: str = ""  # module:function, imported only when it is needed; none for the undeveloped formats
    sides: tuple[int, int] = (1, _ANY)
    most_samples: float = float("inf")
    index: str | None = None  # in a format that is a folder, the file that opens it
    in_rows: bool = False  # stored row by row, for viewing whole; `Look.max_side` applies

    def depth_for(self, look: Look) -> str:
        return look.depth if look.depth is not None and look.depth in self.depths else self.depths[0]


DNG = Format("DNG", (".dng",), ("float", "half", "16"), sides=(22, 64_000), most_samples=500e6)  # LibRaw's limits
ZARR = Format("zarr", (".zarr",), ("float",), index="zarr.json")
JPEG = Format("JPEG", (".jpg", ".jpeg"), ("8",), "jpeg:write_jpeg", sides=(1, 65_500), in_rows=True)
TIFF = Format("TIFF", (".tif", ".tiff"), ("16", "8", "half", "float"), "tiff:write_tiff")
FORMATS = (
    DNG,
    JPEG,
    Format("PNG", (".png",), ("8", "16"), "png:write_png", sides=(1, 1_000_000), in_rows=True),
    Format("OpenEXR", (".exr",), ("half", "float"), "exr:write_exr"),
    TIFF,
    Format("BigTIFF", (".btf",), ("16", "8", "half", "float"), "bigtiff:write_bigtiff"),
    Format("OME-Zarr", (".ome.zarr",), ("16", "8", "half", "float"), "ome_zarr:write_ome_zarr", index="zarr.json"),
    Format("Deep Zoom", (".dzi",), ("8",), "deep_zoom:write_deep_zoom", index="index.html"),
    ZARR,
)


def format_of(path: str | os.PathLike[str]) -> Format:
    name = os.fspath(path).rstrip("/\\").lower()
    for form in FORMATS:
        if name.endswith(form.suffixes):
            return form
    raise InputError(f"{path}: the suffix names no format that tilehdr writes. Use one of: {_listed(FORMATS)}.")


def is_tone_mapped(path: str | os.PathLike[str], look: Look) -> bool:
    """Whether an output is a picture for a display, and not linear or undeveloped light."""
    form = format_of(path)
    return bool(form.writer) and form.depth_for(look) in ("8", "16")


def check_output(path: str | os.PathLike[str], shape: tuple[int, int], layout: Layout, look: Look) -> None:
    """Refuse, before any work, an output that could not be written."""
    form = format_of(path)
    if not _holds(form, shape, layout, look):
        limit = f"{form.sides[0]:,} to {form.sides[1]:,} pixels a side"
        if form is DNG:
            limit += f" and {form.most_samples / 1e6:.0f} million samples"
        able = _listed(tuple(other for other in FORMATS if _holds(other, shape, layout, look)))
        raise InputError(
            f"{path}: the picture is {shape[1]:,} × {shape[0]:,} pixels, and {form.name} holds {limit}. "
            f"Write one of {able}, or a smaller .jpg with --max-side."
        )
    if form.writer and layout.planes > 1 and isinstance(parse_white_balance(look.white_balance), tuple):
        check_multipliers(layout)
    if form is JPEG and look.ultra_hdr and look.colour_space.startswith("aces"):
        raise InputError(f"{path}: Ultra HDR cannot be in {look.colour_space}. Use srgb, p3 or rec2020.")
    check_destination(os.fspath(path), form.index)


def _holds(form: Format, shape: tuple[int, int], layout: Layout, look: Look) -> bool:
    if form.in_rows:
        shape = fit(shape, look.max_side)
    samples = np.prod(layout.image_shape(shape), dtype=float)
    return form.sides[0] <= min(shape) and max(shape) <= form.sides[1] and samples <= form.most_samples


def _listed(formats: tuple[Format, ...]) -> str:
    return " ".join(form.suffixes[0] for form in formats)


def output_memory(path: str | os.PathLike[str], shape: tuple[int, int], layout: Layout, workers: int) -> int:
    """A bound on the bytes that writing adds to the process, whatever the look and the orientation."""
    form, longer, level = format_of(path), max(shape), survey_level(shape)
    pixels, pixel_bytes = shape[0] * shape[1], 12 if layout.planes == 3 else 4
    if not form.writer:
        rows_under_way = 3 * min(TILE, shape[0]) * shape[1] if form is DNG else 0
        return _LIBRARIES + pixel_bytes * (rows_under_way + 8 * min(workers * 4 * TILE**2, pixels))
    margin = 2 * (reach(level) + 16)
    window = (min(BLOCK[0], longer) + margin) * (min(BLOCK[1], longer) + margin)
    blocks = window * (115 if layout.is_bayer or not layout.is_mosaic else 180) * min(workers, 1 + 4 * pixels // window)
    in_bands = form.in_rows or (form is TIFF and longer <= LARGEST_PLAIN_SIDE)
    band = min(TILE * min(longer, form.sides[1]), pixels) * {JPEG: 4, TIFF: 12}.get(form, 6) if in_bands else 0
    return _LIBRARIES + min(CACHE_BYTES, pixels * pixel_bytes) + 50 * (pixels >> 2 * level) + blocks + band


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
    with staged(path, form.index) as draft:
        if form is DNG:
            radiance = _with_balance(radiance, neutral, workers)
            preview = _preview(radiance, look, tone, workers)
            write_dng(radiance, draft, bits=_DNG_BITS[depth], preview=preview, workers=workers, progress=progress)
        elif form is ZARR:
            from tilehdr.writers.zarr_result import write_result

            write_result(radiance, draft, workers, progress)
        else:
            dtype = np.dtype(_DTYPES[depth])
            radiance = replace(radiance, pixels=cached(radiance.pixels))
            picture: Picture
            if not is_tone_mapped(path, look):
                picture = LinearPicture(radiance, look, neutral=neutral, workers=workers)
            else:
                survey, progress = part_of(progress, 0, _SURVEY_SHARE), part_of(progress, _SURVEY_SHARE, 1)
                picture = DisplayPicture(radiance, look, neutral=neutral, tone=tone, workers=workers, progress=survey)
            shape = fit(square_shape(picture.shape, radiance.camera), look.max_side if form.in_rows else None)
            if shape != picture.shape:
                picture = Resized(picture, shape)
            writer = "ultra_hdr:write_ultra_hdr" if form is JPEG and look.ultra_hdr else form.writer
            export = Export(picture, radiance, look, dtype, workers, progress)
            pkgutil.resolve_name(f"tilehdr.writers.{writer}")(export, draft)


def _with_balance(radiance: Radiance, neutral: Neutral | None, workers: int) -> Radiance:
    """Give a camera that states no white balance one, so that converters open its DNG as the preview looks."""
    neutral = radiance.camera.neutral or neutral or choose_neutral(radiance, "camera", workers)
    return replace(radiance, camera=replace(radiance.camera, neutral=neutral))


def _preview(radiance: Radiance, look: Look, tone: Tone | None, workers: int) -> np.ndarray:
    """A DNG's preview is sRGB, and turned as the sensor is."""
    unturned = replace(radiance, camera=replace(radiance.camera, orientation=1))
    side = int(np.clip(max(radiance.shape) // 8, *_PREVIEW_SIDES))
    return thumbnail(unturned, Look(tone=look.tone, ev=look.ev), side, workers, tone)
