"""The one set of settings behind flags, job files and the API. Imports no NumPy, so that `--help` is quick."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from tilehdr.box import Box
from tilehdr.develop.look import Look
from tilehdr.errors import InputError
from tilehdr.formats.quantities import Values, parse_size
from tilehdr.formats.text import match_key
from tilehdr.option import check_options, option
from tilehdr.storage.paths import absolute

Location = str | os.PathLike[str]
S = TypeVar("S", bound="Settings")

MERGING, FRAMES, RUNNING, PAPER = "Merging", "Frames that lack metadata", "Running", "The paper's experiments"


@dataclass(frozen=True, kw_only=True)
class Settings(Look):
    """Every option of a merge. Each is a flag too, with dashes for underscores. None leaves the choice to tilehdr."""

    preset: str = option(
        "balanced", "Trade speed against quality.", choices=("fast", "balanced", "best"), section=MERGING
    )
    strength: float = option(
        1.0, "How hard to denoise; 0 only merges.", metavar="FACTOR", limits=(0, 10), section=MERGING
    )
    reference: int | str | None = option(
        None,
        "The frame that the others are aligned to, counted from 0, or auto for the sharpest. "
        "By default, the middle exposure; if that is blurred, a sharp frame of the same exposure.",
        metavar="INDEX",
        section=MERGING,
    )
    crop: str | Iterable[int] | None = option(
        None, "Merge only this part, in sensor pixels before rotation.", metavar="X,Y,WIDTH,HEIGHT", section=MERGING
    )
    wrap: bool = option(False, "The left and right edges meet, as in a 360° panorama.", section=MERGING)
    align: bool = option(True, "Align the frames.", section=MERGING)
    keep_hot_pixels: bool = option(False, "Leave hot and dead pixels as they are.", section=MERGING)
    camera_profile: Location | None = option(
        None, "Take the colour matrices from this DNG or DCP of the same camera.", metavar="FILE", section=MERGING
    )
    report: Location | None = option(
        None, "Write an HTML page on noise, motion and each frame's share.", metavar="FILE", section=MERGING
    )

    exposures: Values | None = option(
        None, "One for each frame: 1/250,1/30,1/4 or -2EV,0EV,+2EV.", metavar="LIST", section=FRAMES
    )
    pattern: str | None = option(None, "The colour filter array, such as RGGB.", metavar="COLOURS", section=FRAMES)
    black: Values | None = option(
        None, "The black level, or one for each site of the pattern.", metavar="VALUE", section=FRAMES
    )
    white: Values | None = option(
        None, "The white level, or one for each site of the pattern.", metavar="VALUE", section=FRAMES
    )
    gamma: str | float | None = option(
        None,
        "How pictures and layers are encoded: linear, srgb, bt709, pq, hlg or a number. "
        "By default, or with auto, the curve is recovered from the frames.",
        metavar="CURVE",
        section=FRAMES,
    )
    raw_size: Values | None = option(
        None, "The size of frames that have no header, such as 1920x1080.", metavar="WIDTHxHEIGHT", section=FRAMES
    )
    packing: str | int | None = option(
        None, "How those store a sample: 8, 16, 16be, 12le, 12be, mipi10 and so on.", metavar="NAME", section=FRAMES
    )

    memory: float | str | None = option(
        None, "The most memory to use, such as 2GB. By default, most of what is free.", metavar="SIZE", section=RUNNING
    )
    workers: int | None = option(
        None, "Threads to use. By default, one for each core.", metavar="N", limits=(1, 4096), section=RUNNING
    )
    tile: int | None = option(
        None, "The side of a tile. It never changes the result.", metavar="PIXELS", limits=(16, 65536), section=RUNNING
    )
    work_dir: Location | None = option(
        None,
        "Keep unfinished work here. By default it is in memory, or beside the output if it is large.",
        metavar="PATH_OR_URL",
        section=RUNNING,
    )
    keep_work: bool = option(False, "Keep the work store after the job succeeds.", section=RUNNING)
    scheduler: Location | None = option(
        None, "Run on this Dask cluster: an address or a scheduler file.", metavar="ADDRESS", section=RUNNING
    )
    overwrite: bool = option(False, "Replace outputs that exist. An input is never replaced.", section=RUNNING)

    method: str = option(
        "wpca",
        "wpca is the paper's method with corrections; paper keeps to the paper, but for four stated departures.",
        choices=("wpca", "paper", "barycentre", "classic"),
        section=PAPER,
    )
    patch: int | None = option(None, "The side of a patch, k.", metavar="PIXELS", limits=(1, 15), section=PAPER)
    neighbours: int | None = option(None, "Patches in a group, K.", metavar="N", limits=(1, 256), section=PAPER)
    search: int | None = option(None, "The side of the search window.", metavar="PIXELS", limits=(1, 63), section=PAPER)
    h: float | None = option(None, "The width of the similarity weight.", limits=(0.01, 1000), section=PAPER)
    tau: float | None = option(None, "The threshold on principal values, in σ.", limits=(0, 1000), section=PAPER)
    components: int | None = option(
        None, "Keep at most this many principal components.", metavar="N", limits=(0, 225), section=PAPER
    )
    similarity: bool | None = option(None, "Weight patches by similarity.", section=PAPER)
    weighting: str | None = option(
        None,
        "The weighting function of exposure.",
        choices=("paper", "debevec-malik", "mitsunaga-nayar", "mann-picard"),
        section=PAPER,
    )
    fill_clipped: bool = option(True, "Fill what the reference clips from shorter frames.", section=PAPER)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_options(self)
        readers: dict[str, Callable[[Any], Any]] = {
            "reference": _reference,
            "crop": _crop,
            **dict.fromkeys(("exposures", "black", "white", "raw_size"), _values),
            **dict.fromkeys(("gamma", "packing"), str),
            "memory": _memory,
            "camera_profile": lambda value: absolute(_text(value)),  # workers read it too
            **dict.fromkeys(("report", "work_dir", "scheduler", "pattern"), _text),
        }
        for name, read in readers.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, read(value))


# These are functions, since a method of Settings would be public.
def changed(settings: S, changes: Mapping[str, Any], where: str) -> S:
    """Return a copy with some settings changed. An unknown name gets a suggestion."""
    names = [setting.name for setting in fields(settings)]
    return replace(settings, **{match_key(name, names, where): value for name, value in changes.items()})


def extended(kind: type[S], settings: Settings | None) -> S:
    """The same settings, as those of a job that has more."""
    return kind(**{each.name: getattr(settings, each.name) for each in fields(settings)}) if settings else kind()


def section(settings: Settings, title: str) -> dict[str, Any]:
    """The values under one heading of the help."""
    names = (setting.name for setting in fields(settings) if setting.metadata.get("section") == title)
    return {name: getattr(settings, name) for name in names}


def merge_settings(settings: Settings) -> Settings:
    """Only the settings that the merged light depends on, as opposed to the schedule and the look."""
    values = section(settings, MERGING) | section(settings, FRAMES) | section(settings, PAPER)
    del values["report"]
    return Settings(**values)


def look_of(settings: Settings) -> Look:
    return Look(**{setting.name: getattr(settings, setting.name) for setting in fields(Look)})


def crop_box(settings: Settings) -> Box | None:
    if settings.crop is None:
        return None
    x, y, width, height = _crop(settings.crop)
    return Box(y, x, y + height, x + width)


def _reference(value: Any) -> int | str:
    text = str(value).strip().lower()
    if text != "auto" and not text.isdecimal():
        raise InputError(f"reference cannot be {value!r}. Give a frame's number, counted from 0, or auto.")
    return text if text == "auto" else int(text)


def _crop(value: Any) -> tuple[int, ...]:
    values = _values(value)
    text = values.replace(" ", "") if isinstance(values, str) else ",".join(values)
    if geometry := re.fullmatch(r"(\d+)[x×](\d+)\+(\d+)\+(\d+)", text):  # as ImageMagick writes it
        text = ",".join(geometry.group(3, 4, 1, 2))
    numbers = tuple(map(int, text.split(","))) if re.fullmatch(r"\d+(,\d+){3}", text) else ()
    if not numbers or 0 in numbers[2:]:
        raise InputError(f"crop cannot be {value!r}. Give X,Y,WIDTH,HEIGHT in pixels, such as 1000,500,800,600.")
    return numbers


def _memory(value: Any) -> int:
    if (size := parse_size(str(value))) < 10**6:
        raise InputError(f"memory cannot be {value!r}, which is {size} bytes. Give a unit, as in 2GB or 800MB.")
    return size


def _values(value: Any) -> str | tuple[str, ...]:
    """As text, which the readers parse, and which any plan can hold."""
    is_single = isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0
    return str(value) if is_single else tuple(map(str, value))


def _text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{value!r} is not a name, a path or an address. Give it as text.")
    return str(os.fspath(value))
