"""The settings of a clip. Imports no NumPy, so that `--help` is quick."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any

from tilehdr.errors import InputError
from tilehdr.option import option
from tilehdr.settings import FRAMES, Settings

VIDEO = "Video"
FOR_STILLS = ("reference", "report")
_NTSC = {"23.976": "24000/1001", "23.98": "24000/1001", "29.97": "30000/1001", "59.94": "60000/1001"}


@dataclass(frozen=True, kw_only=True)
class VideoSettings(Settings):
    """Every option of `tilehdr video`."""

    exposures: str | Sequence[str | float] | None = option(
        None, "One cycle, such as 1/250,1/30 or 0EV,+3EV; or one for each frame.", metavar="LIST", section=FRAMES
    )
    window: int | None = option(
        None,
        "How many frames are merged into each. By default, a whole number of cycles.",
        metavar="N",
        limits=(1, 25),
        section=VIDEO,
    )
    step: bool = option(False, "Give one frame for each cycle, as for a bracketed time-lapse.", section=VIDEO)
    frames: str | None = option(
        None, "Do only the frames from A up to B, without B, counted from 0.", metavar="A:B", section=VIDEO
    )
    skip_corrupt: bool = option(False, "Show a neighbour in place of a frame that cannot be read.", section=VIDEO)
    fps: str | float | None = option(
        None,
        "Frames a second, such as 25, 29.97 or 30000/1001. By default the clip's own, or else 24.",
        metavar="RATE",
        section=VIDEO,
    )
    codec: str | None = option(
        None,
        "Tone-mapped H.264, HDR10 HEVC, or HDR ProRes. By default h264 in .mp4, hdr10 in .mkv and prores in .mov.",
        choices=("h264", "hdr10", "prores"),
        section=VIDEO,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in FOR_STILLS:
            if getattr(self, name) is not None:
                raise InputError(f"{name} is an option of a single merge, and a clip has no use for it. Leave it out.")
        if self.step and self.window:
            raise InputError("With step, each cycle is merged on its own, so window has no use. Give one of the two.")
        if self.fps is not None:
            object.__setattr__(self, "fps", str(_rate(self.fps)))
        if self.frames is not None:
            object.__setattr__(self, "frames", _span(self.frames))

    @property
    def for_stills(self) -> Settings:
        """The settings of each frame's merge."""
        return Settings(**{each.name: getattr(self, each.name) for each in fields(Settings)})

    @property
    def rate(self) -> Fraction | None:
        return None if self.fps is None else Fraction(self.fps)

    def chosen(self, count: int) -> range:
        """The frames to do, of the `count` that the clip gives."""
        start, stop = (int(bound) if bound else None for bound in (self.frames or ":").split(":"))
        if not (chosen := range(count)[start:stop]):
            raise InputError(f"frames {self.frames} holds none of the clip's {count}. Give a part of 0:{count}.")
        return chosen


def _rate(value: Any) -> Fraction:
    text = str(value).strip().replace(",", ".")
    if re.fullmatch(r"\d{1,6}(\.\d{1,17}|/[1-9]\d{0,5})?", text):
        rate = Fraction(_NTSC.get(text, text)).limit_denominator(1001)
        if 0.01 <= rate <= 1000:
            return rate
    raise InputError(f"fps cannot be {value!r}. Give from 0.01 to 1000 frames a second, such as 25 or 30000/1001.")


def _span(value: Any) -> str:
    text = str(value).replace(" ", "")
    if isinstance(value, range | slice) and value.step in (None, 1):
        text = ":".join("" if bound is None else str(bound) for bound in (value.start, value.stop))
    if not re.fullmatch(r"\d{0,12}:\d{0,12}", text):
        raise InputError(f"frames cannot be {value!r}. Give A:B, such as 100:200, 100: or :200.")
    return text
