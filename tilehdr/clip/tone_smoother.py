"""Tone mapping that follows a clip smoothly, at two speeds.

The curve is the mean of what the last few hundred frames asked for, so nothing that enters the picture moves it
visibly. Only when most of the picture changes by more than a stop does the exposure follow quickly, and at a cut at
once. Both means are finite, so a run that starts anywhere finds the same tone by reading a little of the past.
"""

from dataclasses import astuple, dataclass, replace

import cv2
import numpy as np

from tilehdr.clip.frame_cache import FrameCache
from tilehdr.clip.sliding_window import SlidingWindow
from tilehdr.develop.balance import Neutral
from tilehdr.develop.brightness import BrightnessMap, map_brightness
from tilehdr.develop.tone import Tone, measure_tone
from tilehdr.engine.calibrate import clip_light
from tilehdr.sensor.radiance import Radiance, noise_floor
from tilehdr.sensor.stabiliser import to_light
from tilehdr.settings import look_of

KEY_EVERY = 48  # results between those whose tone is measured
SLOW = 8 * KEY_EVERY
FAST = 16
_TOLERATED = 1.0  # stops of change that are left to the slow mean
_SPAN = 1 / 16  # of the picture: local tone mapping that saw further would let a lamp dim the far wall
_CELLS = (24, 16)


@dataclass(frozen=True)
class _Reading:
    stops: np.ndarray  # of a few cells
    starts_scene: bool


class ToneSmoother:
    def __init__(self, sliding: SlidingWindow, neutral: Neutral) -> None:
        self._sliding, self._neutral = sliding, neutral
        self._reading, self._key = FrameCache(self._read), FrameCache(self._measure_key)

    def tone(self, number: int) -> Tone:
        weights = _key_weights(number)
        tones, pictures = zip(*map(self._key, weights), strict=True)
        slow = Tone(*np.average([astuple(tone) for tone in tones], 0, list(weights.values())).tolist())
        usual = np.average(pictures, 0, list(weights.values()))
        change = float(np.median(self._recent(number) - usual))
        shift = change - float(np.clip(change, -_TOLERATED, _TOLERATED))
        return replace(slow, floor=slow.floor + shift, gain=slow.gain - (1 - slow.compression) * shift, span=_SPAN)

    def catch_up(self, number: int) -> None:
        """Read what `number` needs of the past, in order, so that the frames need not all be held."""
        for key in _key_weights(number):
            self._sliding.forget_before(key * KEY_EVERY)
            self._key(key)
        for earlier in range(max(number - FAST + 1, 0), number):
            self._sliding.forget_before(earlier)
            self._reading(earlier)

    def forget_before(self, number: int) -> None:
        self._reading.forget_before(number - FAST)
        self._key.forget_before((number - SLOW) // KEY_EVERY)

    def _recent(self, number: int) -> np.ndarray:
        """The mean of the last readings. The first of a scene stands in for those before it."""
        readings = [self._reading(number)]
        for earlier in range(number - 1, number - FAST, -1):
            readings.append(readings[-1] if readings[-1].starts_scene else self._reading(earlier))
        return np.mean([reading.stops for reading in readings], axis=0)

    def _read(self, number: int) -> _Reading:
        return _Reading(_cells(self._brightness(number)), self._sliding.starts_scene(number))

    def _measure_key(self, key: int) -> tuple[Tone, np.ndarray]:
        brightness_map = self._brightness(key * KEY_EVERY)
        return measure_tone(brightness_map, look_of(self._sliding.settings), _SPAN), _cells(brightness_map)

    def _brightness(self, number: int) -> BrightnessMap:
        return map_brightness(rough_merge(self._sliding, number), self._neutral)


def rough_merge(sliding: SlidingWindow, number: int) -> Radiance:
    """A small result, good for statistics: each cell from the longest exposure that does not clip it, unaligned."""
    shortest, *longer = sorted(sliding.window(number), key=lambda member: member.model.exposure)
    light = to_light(shortest.decoded.thumbnail[0], shortest.model)
    for member in longer:
        unclipped = (member.decoded.thumbnail[1] < np.reshape(member.model.clip, (-1, 1, 1))).all(axis=0)
        np.copyto(light, to_light(member.decoded.thumbnail[0], member.model), where=unclipped)
    frame = sliding.measured.frames[sliding.measured.middle]
    floor = noise_floor(member.model for member in (shortest, *longer))
    pixels, clip = frame.layout.join(light), clip_light(shortest.model)
    return Radiance(pixels, frame.layout, frame.camera, clip, brightness=1.0, noise_floor=floor)


def _key_weights(number: int) -> dict[int, int]:
    """How many of the last SLOW results each key stands for. The first stands for those before the clip too."""
    keys, counts = np.unique(np.arange(number - SLOW, number).clip(0) // KEY_EVERY, return_counts=True)
    return dict(zip(keys.tolist(), counts.tolist(), strict=True))


def _cells(brightness_map: BrightnessMap) -> np.ndarray:
    return cv2.resize(np.maximum(brightness_map.stops, brightness_map.darkest), _CELLS, interpolation=cv2.INTER_AREA)
