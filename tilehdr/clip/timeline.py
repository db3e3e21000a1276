"""From the time of a clip's frames to that of its results: rate, timecode and sound."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from tilehdr.errors import InputError
from tilehdr.formats.timing import Timing, later_timecode
from tilehdr.readers import cinema_dng
from tilehdr.readers.frame_list import Entry
from tilehdr.readers.sound import open_tracks
from tilehdr.sensor.frame import Warn
from tilehdr.storage.faults import is_transient
from tilehdr.writers.sound import Sound

_USUAL_RATE = Fraction(24)
_MOST_SPEED = 4  # Sound that is played this much faster or slower is of no use.


@dataclass(frozen=True)
class Timeline:
    timing: Timing
    stride: int  # frames for each result
    numbers: range  # of the results
    fps: Fraction | None  # the user's

    @property
    def rate(self) -> Fraction:
        return self.fps or self._own_rate

    @property
    def times(self) -> np.ndarray | None:
        """When each result starts and the last one ends, if the frames are uneven and no rate is asked for."""
        return self._edges() - self._edges()[0] if self.timing.times and not self.fps else None

    @property
    def timecode(self) -> str | None:
        shot_at = self._own_rate * self.stride
        skipped = round(self._edges()[0] * shot_at)
        return self.timing.timecode and later_timecode(self.timing.timecode, shot_at, skipped, self.rate)

    def sound(self) -> Sound | None:
        """What was heard while the results' frames were shot, at the speed at which those are shown."""
        if not self.timing.sound:
            return None
        first, end = self._edges()[[0, -1]].tolist()
        start = self.timing.start + first
        return Sound(open_tracks(self.timing.sound, start), start, end - first, self._speed)

    def with_usable_sound(self, warn: Warn) -> Timing:
        """The timing, without a sound that cannot go into a movie."""
        source = self.timing.sound
        if source is None:
            return self.timing
        try:
            if not 1 / _MOST_SPEED <= self._speed <= _MOST_SPEED:
                warn(f"The movie has no sound, since --fps plays {source} at {self._speed:.3g} times its speed.")
            elif not open_tracks(source, 0):
                warn(f"The movie has no sound, since that of {source} cannot be decoded.")
            else:
                return self.timing
        except InputError as error:
            if is_transient(error):
                raise
            warn(f"The movie has no sound. {error}")
        return replace(self.timing, sound=None)

    @property
    def _own_rate(self) -> Fraction:
        """Of results that last as long as their frames did."""
        return Fraction(self.timing.rate) / self.stride if self.timing.rate else self.fps or _USUAL_RATE

    @property
    def _speed(self) -> float:
        first, end = self._edges()[[0, -1]].tolist()
        return (end - first) * float(self.fps) / len(self.numbers) if self.fps else 1.0

    def _edges(self) -> np.ndarray:
        """In seconds after the clip's first frame."""
        frames = np.arange(self.numbers.start, self.numbers.stop + 1) * self.stride
        period, times = 1 / float(self._own_rate * self.stride), np.array(self.timing.times or [0.0])
        known = np.minimum(frames, len(times) - 1)
        return times[known] + (frames - known) * period


def timing_of_frames(entries: Sequence[Entry], fps: Fraction | None, with_sound: bool, warn: Warn) -> Timing:
    """What CinemaDNG frames state. A WAV beside other files is more likely a photographer's voice memo."""
    if not entries or not entries[0].source.lower().endswith(".dng"):
        return Timing()
    rate, timecode = cinema_dng.rate_and_timecode(entries[0].source)
    sound, skipped = cinema_dng.sound_beside(entries[0].source, warn) if with_sound else (None, 0)
    return Timing(str(rate) if rate else None, (), timecode, sound, float(skipped / (rate or fps or _USUAL_RATE)))
