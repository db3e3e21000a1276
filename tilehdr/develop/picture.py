"""The imaging chain: shading, balance, demosaic, highlights, colour, tone and orientation, for any box of a result."""

from functools import partial

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.develop.balance import Neutral, balance, choose_neutral
from tilehdr.develop.brightness import BrightnessMap, brightness, map_brightness
from tilehdr.develop.colour import camera_to_rgb, encode
from tilehdr.develop.curve import amplify, roll_off
from tilehdr.develop.demosaic import KNEE, demosaic, reach
from tilehdr.develop.highlights import EARLY_START, LATE_START, level_highlights, mend_highlights
from tilehdr.develop.last_demosaic import LastDemosaic
from tilehdr.develop.look import Look
from tilehdr.develop.orientation import stored_box, turn_upright, upright_shape
from tilehdr.develop.resize import Resized, fit, shrink
from tilehdr.develop.shading import Shading
from tilehdr.develop.tone import Tone, ToneMapper, measure_tone
from tilehdr.develop.window import read_coverage, read_window
from tilehdr.sensor.radiance import Radiance


class LinearPicture:
    """A result as upright linear RGB in `look.colour_space`, where 1 is the reference frame's white.

    `neutral` overrides the look's white balance, so that a clip or a panorama can keep one throughout.
    Pictures of one result that have the same `shared` demosaic a box once, if one thread asks them for it in turn.
    """

    _clipping_start = LATE_START

    def __init__(
        self,
        radiance: Radiance,
        look: Look,
        *,
        neutral: Neutral | None = None,
        workers: int = 1,
        shared: LastDemosaic | None = None,
    ) -> None:
        self.radiance, self.look, self._shared = radiance, look, shared
        self.shape = upright_shape(radiance.shape, radiance.camera.orientation)
        self.neutral = neutral or choose_neutral(radiance, look.white_balance, workers)
        self._matrix = camera_to_rgb(radiance.camera, look.colour_space)
        self._shading = Shading.of(radiance)

    def render(self, box: Box) -> np.ndarray:
        """Return (y, x, 3) float32 of a box of the upright image."""
        orientation = self.radiance.camera.orientation
        return turn_upright(self._develop(stored_box(box, self.radiance.shape, orientation)), orientation)

    def _develop(self, box: Box) -> np.ndarray:
        gain = self.radiance.brightness * 2 ** (self.radiance.camera.baseline_exposure + self.look.ev)
        return self._to_rgb(self._colours(box) * np.float32(gain))

    def _colours(self, box: Box) -> np.ndarray:
        """The camera's colours, balanced, as (channel, y, x)."""
        radiance, layout = self.radiance, self.radiance.layout
        window = box.grow(reach(layout)).shrink(layout.period).scale(layout.period)
        image = read_window(radiance, window)
        vignetting = self._shading.correct_colour(image, window) if self._shading else None
        balance(image, radiance, self.neutral)
        if layout.is_mosaic:
            level_highlights(image, radiance, self.neutral, self._clipping_start)
        interpolate = partial(
            demosaic, layout=layout, channels=radiance.camera.channels, knee=KNEE / radiance.brightness
        )
        colours = self._shared.of(image, window, interpolate) if self._shared else interpolate(image)
        mend_highlights(colours, radiance, self.neutral, self._clipping_start)
        if vignetting is not None:
            colours *= vignetting
        return colours[:, *box.relative_to(window).slices]

    def _to_rgb(self, colours: np.ndarray) -> np.ndarray:
        return cv2.transform(cv2.merge(list(colours)), self._matrix)


class DisplayPicture(LinearPicture):
    """A result tone-mapped into 0 to 1, still linear: `colour.encode` makes a file's codes of it.

    Making one reads the whole result once, unless its `brightness_map` is given. `tone` overrides its metering.
    For `coarse`, see `ToneMapper`.
    """

    def __init__(
        self,
        radiance: Radiance,
        look: Look,
        *,
        neutral: Neutral | None = None,
        brightness_map: BrightnessMap | None = None,
        tone: Tone | None = None,
        coarse: np.ndarray | None = None,
        workers: int = 1,
        shared: LastDemosaic | None = None,
    ) -> None:
        super().__init__(radiance, look, neutral=neutral, workers=workers, shared=shared)
        self.tone = self._mapper = None
        if look.tone != "gamma":
            self._clipping_start = EARLY_START
            brightness_map = brightness_map or map_brightness(radiance, self.neutral, workers)
            self.tone = tone or measure_tone(brightness_map, look)
            self._mapper = ToneMapper(brightness_map, self.tone, look, coarse)

    def render(self, box: Box) -> np.ndarray:
        return self.roll_off(self.render_unbounded(box))

    def render_unbounded(self, box: Box) -> np.ndarray:
        """The picture before its highlights are rolled off, for a screen that is brighter than white."""
        return super().render(box)

    def roll_off(self, light: np.ndarray, headroom: float = 0) -> np.ndarray:
        """Fit what `render_unbounded` gave, in place, to a screen that reaches `headroom` stops above white."""
        peak = 2.0**headroom
        return light.clip(0, peak, out=light) if self.tone is None else roll_off(light, self.tone.white, peak)

    def _develop(self, box: Box) -> np.ndarray:
        if self._mapper is None:
            return super()._develop(box)
        window = self._mapper.window(box)
        colours = self._colours(window)
        light = brightness(colours)
        gains = self._mapper.gains(light, window, read_coverage(self.radiance, window))
        return self._to_rgb(amplify(colours, light, gains, box.relative_to(window), self.radiance.noise_floor))


def thumbnail(radiance: Radiance, look: Look, side: int, workers: int = 1, tone: Tone | None = None) -> np.ndarray:
    """An 8-bit picture of at most `side` pixels, for little more than the cost of reading the result."""
    picture = DisplayPicture(shrink(radiance, side * radiance.layout.period, workers), look, tone=tone)
    reduced = Resized(picture, fit(picture.shape, side))
    return encode(reduced.render(Box.of(reduced.shape)), np.uint8)
