"""When a clip's frames were shot, and the sound that goes with them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

_NTSC = [Fraction(1000 * whole, 1001) for whole in (24, 30, 48, 60, 120, 240)]
_LONGEST_PAUSE = 600  # seconds. A damaged timestamp would otherwise be filled with years of silence.


class Track(NamedTuple):
    """A track of sound, which is read as it is iterated."""

    rate: int
    channels: int
    pieces: Iterator[tuple[float, np.ndarray]]  # when each starts, and its (sample, channel) values from -1 to 1
    language: str = "und"  # of ISO 639-2


@dataclass(frozen=True)
class Timing:
    """What a clip's files state. Plain data."""

    rate: str | None = None  # frames a second, as a fraction
    times: tuple[float, ...] = ()  # of each frame in seconds after the first, only if they do not keep to the rate
    timecode: str | None = None  # of the first frame
    sound: str | None = None  # the file that holds it
    start: float = 0.0  # the time of the first frame, on the clock of that file

    @classmethod
    def of(cls, rate: Fraction, times: np.ndarray, timecode: str | None, sound: str | None) -> "Timing":
        """From the time of every frame. Times that run backwards, stand still or leap are of no use."""
        since = times - times[0]
        is_uneven = np.abs(since * float(rate) - np.arange(len(times))).max() > 0.5
        are_kept = is_uneven and np.diff(since).min() > 1e-3 and np.diff(since).max() < _LONGEST_PAUSE + 1 / rate
        return cls(str(rate), tuple(since.round(6).tolist()) if are_kept else (), timecode, sound, float(times[0]))


def plausible_rate(frames: float, seconds: float = 1) -> Fraction | None:
    """A stated rate as a fraction. 23.976 and its like stand for the exact NTSC rates."""
    if not seconds or not 0.01 <= frames / seconds <= 1000:
        return None
    rate = Fraction(frames / seconds).limit_denominator(1001)
    return next((exact for exact in _NTSC if abs(rate / exact - 1) < 2e-4), rate)


def later_timecode(timecode: str, rate: Fraction, frames: int, new_rate: Fraction) -> str | None:
    """The SMPTE label of a frame so many after another, as a clip of `new_rate` counts it. None if there is none."""
    match, base, new_base = (
        re.fullmatch(r"(\d\d):(\d\d):(\d\d)([:;.])(\d{1,3})", timecode),
        round(rate),
        round(new_rate),
    )
    if not match or not base or not new_base:
        return None
    hours, minutes, seconds, frame = (int(match[group]) for group in (1, 2, 3, 5))
    minutes += 60 * hours
    # Drop-frame timecode leaves out the first labels of each minute, except of every tenth.
    dropped, new_dropped = (
        round(each) // 15 if match[4] != ":" and each.denominator == 1001 and round(each) % 30 == 0 else 0
        for each in (rate, new_rate)
    )
    count = (60 * minutes + seconds) * base + frame - dropped * (minutes - minutes // 10) + frames
    tens, within = divmod(count, 600 * base - 9 * dropped)
    label = count + dropped * (9 * tens + max(within - dropped, 0) // (60 * base - dropped))
    seconds, frame = divmod(label, base)
    minutes, seconds = divmod(seconds, 60)
    frame = max(frame * new_base // base, new_dropped if seconds == 0 and minutes % 10 else 0)
    return f"{minutes // 60 % 24:02}:{minutes % 60:02}:{seconds:02}{';' if new_dropped else ':'}{frame:02}"
