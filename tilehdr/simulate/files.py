"""A shoot's frames as files: DNG as from a camera, or tiled BigTIFF mosaics of any size."""

import csv
from collections.abc import Iterator
from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tilehdr.box import Box
from tilehdr.develop.blocks import in_order
from tilehdr.formats.dng_tags import D65
from tilehdr.simulate.camera import CAMERA_FROM_XYZ, NEUTRAL, Sensor
from tilehdr.simulate.shoot import Shoot

TILE = 480  # a multiple of TIFF's 16, and of every mosaic's period
NOON = datetime(2025, 6, 21, 12)
MODEL = "tilehdr Simulator"


def write_dngs(shoot: Shoot, folder: Path, prefix: str = "frame") -> list[Path]:
    """Write `prefix`_0000.dng and so on, a second apart on the camera's clock."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{prefix}_{index:04}.dng" for index in range(len(shoot.exposures))]
    for index, (path, seconds) in enumerate(zip(paths, shoot.seconds, strict=True)):
        write_raw_dng(path, shoot.raw(index), shoot.sensor, seconds, taken=NOON + timedelta(seconds=index))
    return paths


def write_raw_dng(
    path: Path, raw: np.ndarray, sensor: Sensor, seconds: float, *, iso: int = 100, taken: datetime = NOON
) -> None:
    """Write one uncompressed frame. It has no noise profile, so a merger has to measure the noise."""
    layout = sensor.layout
    tags: dict[str, tuple[str, Any]] = {
        "Make": ("s", "tilehdr"),
        "Model": ("s", "Simulator"),
        "UniqueCameraModel": ("s", MODEL),
        "DNGVersion": ("B", [1, 4, 0, 0]),
        "DateTimeOriginal": ("s", f"{taken:%Y:%m:%d %H:%M:%S}"),
        "ExposureTime": ("2I", [seconds]),
        "FNumber": ("2I", [5.6]),
        "ISOSpeedRatings": ("H", [iso]),
        "BlackLevel": ("H", [sensor.black] * (3 if raw.ndim == 3 else 1)),
        "WhiteLevel": ("H", [sensor.white] * (3 if raw.ndim == 3 else 1)),
    }
    if layout.planes > 1:
        tags["ColorMatrix1"] = ("2i", CAMERA_FROM_XYZ.ravel())
        tags["CalibrationIlluminant1"] = ("H", [D65])
        tags["AsShotNeutral"] = ("2I", NEUTRAL)
    if layout.is_mosaic:
        tags["CFARepeatPatternDim"] = ("H", [layout.period] * 2)
        tags["CFAPattern"] = ("B", ["RGB".index(colour) for colour in layout.colours])
    tifffile.imwrite(
        path,
        raw,
        photometric="cfa" if layout.is_mosaic else "linear_raw" if raw.ndim == 3 else "minisblack",
        planarconfig="contig" if raw.ndim == 3 else None,
        subfiletype=0,
        metadata=None,
        extratags=[_tag(name, *entry) for name, entry in tags.items()],
    )
    if layout.planes == 1:  # tifffile writes LinearRaw only with three samples.
        with tifffile.TiffFile(path, mode="r+") as tiff:
            tiff.pages.first.tags["PhotometricInterpretation"].overwrite(int(tifffile.PHOTOMETRIC.LINEAR_RAW))


def write_tiffs(shoot: Shoot, folder: Path, workers: int = 2) -> Path:
    """Stream the frames to tiled BigTIFF in bounded memory, and return a CSV file of their names and exposures.

    The files do not state their pattern and levels, which are those of `shoot.sensor`.
    """
    folder.mkdir(parents=True, exist_ok=True)
    names = [f"frame_{index:04}.tif" for index in range(len(shoot.exposures))]
    shape = shoot.sensor.layout.image_shape(shoot.shape)
    for index, name in enumerate(names):
        tiles = _tiles(shoot, index, workers)
        tifffile.imwrite(folder / name, tiles, shape=shape, dtype="uint16", tile=(TILE, TILE), bigtiff=True)
    with (folder / "frames.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("file", "exposure"), *zip(names, shoot.seconds, strict=True)])
    return folder / "frames.csv"


def _tiles(shoot: Shoot, index: int, workers: int) -> Iterator[np.ndarray]:
    first, *others = Box.of(shoot.shape).tiles(TILE)
    yield shoot.raw(index, first)  # Alone, so that the threads find the frame's scene ready.
    for _, tile in in_order(lambda box: shoot.raw(index, box), others, workers):
        yield tile


def _tag(name: str, kind: str, values: Any) -> tuple[int, str, int, Any, bool]:
    count = 0 if kind == "s" else len(values)
    if kind.startswith("2"):
        values = [part for value in values for part in Fraction(value).limit_denominator(10**6).as_integer_ratio()]
    return tifffile.TIFF.TAGS[name], kind, count, values, True
