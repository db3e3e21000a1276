"""Tone mapping: what a scene needs, and the gain that each pixel gets."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.develop import laplacian
from tilehdr.develop.brightness import MAX_FINE_LEVEL, NO_LIGHT, BrightnessMap, own_or, to_stops
from tilehdr.develop.curve import MID_GREY
from tilehdr.develop.look import Look
from tilehdr.develop.window import read_cells

_DARK, _BRIGHT = 3, 99  # the percentiles that stand for a scene's shadows and highlights
_DISPLAY_RANGE = 5.5  # stops between them that a display shows well
_HIGHLIGHTS = 3.0  # stops above mid grey at which highlights are bright but keep their colour
# How far metering moves from the scene's middle towards its highlights: this share of the way, in a scene that has
# _FULL_CONTRAST stops or more. It darkens by no more than _MOST_DARKENING stops; the shoulder holds what is left.
_HIGHLIGHT_WEIGHT, _FULL_CONTRAST, _MOST_DARKENING = 0.6, 4, 0.5
_GREY_TO_COLOURED = (0.2, 0.5)  # the saturations between which bright surfaces cease to count as white
_WHITE_MARGIN = 0.5  # stops between the scene's brightest parts and the display's white
_MOST_SAMPLES = 100_000
_MOST_COMPRESSION = 0.75
_PAD = 8  # cells kept around the coarse texture, for tiles at the image's edge


@dataclass(frozen=True)
class Tone:
    """All that tone mapping takes from a whole image. A clip can fix these numbers, or smooth them over time."""

    floor: float  # stops; shadows darker than this are lifted no further
    compression: float  # the share of large-scale contrast that is removed
    gain: float  # stops added after compression
    white: float  # stops above mid grey that reach the display's white
    span: float = 1.0  # the share of the picture's length up to which contrast counts as texture


def measure_tone(brightness_map: BrightnessMap, look: Look, span: float = 1.0) -> Tone:
    """Meter a picture: choose its exposure, and how much of its contrast to remove.

    Parameters
    ----------
    brightness_map
        The picture's reduced brightness, in stops from the shortest exposure's white.
    look
        Gives the operator, and the compression if the user has set one.
    span
        See `Tone.span`.
    """
    clear_of_black = cv2.erode(brightness_map.stops, np.ones((5, 5), np.uint8)) > NO_LIGHT + 2
    lit = np.flatnonzero(clear_of_black & brightness_map.covered)
    if not lit.size:
        return Tone(floor=0.0, compression=0.0, gain=0.0, white=_HIGHLIGHTS, span=span)
    lit = lit[:: lit.size // _MOST_SAMPLES | 1]  # an odd step, so that the samples do not keep to a few columns
    stops = np.maximum(brightness_map.stops.flat[lit], brightness_map.darkest)
    tone = Tone(floor=float(np.percentile(stops, _DARK)) - 1, compression=0.0, gain=0.0, white=0.0, span=span)
    texture = None
    if look.tone == "local":
        texture = _coarse_texture(brightness_map, tone)[_PAD:-_PAD, _PAD:-_PAD].flat[lit]

    def mapped(compression: float) -> np.ndarray:
        return stops + _gain(_floored(stops, tone), texture, replace(tone, compression=compression), detail=1)

    compression = look.compression
    if compression is None:
        # A global curve flattens texture as much as it flattens the scene, so it may do less.
        most = _MOST_COMPRESSION if look.tone == "local" else _MOST_COMPRESSION / 2
        least_range, full_range = (np.ptp(np.percentile(mapped(share), [_DARK, _BRIGHT])) for share in (most, 0))
        compression = most * float(np.clip((full_range - _DISPLAY_RANGE) / max(full_range - least_range, 1e-3), 0, 1))
    # The further most of a picture lies above the noise, the more of its deepest shadows count as its contrast.
    deeper = np.minimum(stops - brightness_map.stops.flat[lit], np.median(stops) - brightness_map.darkest)
    gain, white = _expose(mapped(compression) - deeper.clip(0), brightness_map.saturation.flat[lit])
    return replace(tone, compression=compression, gain=gain, white=white)


def _expose(stops: np.ndarray, saturation: np.ndarray) -> tuple[float, float]:
    """The gain for a compressed scene, and how far above mid grey its white then is."""
    dark, bright, brightest = np.percentile(stops, [_DARK, _BRIGHT, 99.9]).tolist()
    middle = float(stops.clip(dark, bright).mean() + np.median(stops)) / 2
    # Metering for the mean makes snow and night grey. Metering for the highlights does not, but needs contrast.
    lift = _HIGHLIGHT_WEIGHT * min((bright - dark) / _FULL_CONTRAST, 1) * (middle + _HIGHLIGHTS - bright)
    if lift > 0:  # The brightest surfaces may be taken for white only if they have little colour.
        colourfulness = np.median(saturation[stops >= np.percentile(stops, 90)])
        lift *= float(np.interp(colourfulness, _GREY_TO_COLOURED, (1, 0)))
    grey = middle - max(lift, -_MOST_DARKENING)
    return float(np.log2(MID_GREY)) - grey, brightest - grey + _WHITE_MARGIN


class ToneMapper:
    """The gain of each pixel, for any window of one image. `coarse` is that of an equal mapper, to spare the time."""

    def __init__(self, brightness_map: BrightnessMap, tone: Tone, look: Look, coarse: np.ndarray | None = None) -> None:
        # A clip's tone may be from brighter frames.
        self.tone = replace(tone, floor=max(tone.floor, brightness_map.darkest - 1))
        self._map, self._look, self._level = brightness_map, look, min(brightness_map.level, MAX_FINE_LEVEL)
        self.coarse = coarse
        if coarse is None and look.tone == "local":
            self.coarse = _coarse_texture(brightness_map, self.tone)

    def window(self, box: Box) -> Box:
        """The pixels that the gains in `box` depend on."""
        return box if self.coarse is None else _reach(box, self._level)

    def gains(self, light: np.ndarray, window: Box, covered: np.ndarray | None = None) -> np.ndarray:
        """The factors for the brightness in a `window`. They hold in the box that the window was made for."""
        stops = to_stops(light, self.tone.floor, self._map.ceiling)
        texture = None
        if self.coarse is not None:
            around, coarse = self._cells(window.shrink(1 << self._level).grow(1), self.coarse)
            if covered is not None:
                np.copyto(stops, _enlarged(_floored(around, self.tone), self._level), where=~covered)
            texture = laplacian.texture(stops, self._level, coarse[1:-1, 1:-1])
        return np.exp(np.float32(np.log(2)) * (_gain(stops, texture, self.tone, self._look.detail) + self._look.ev))

    def _cells(self, box: Box, coarse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The brightness of a box of fine cells, and their texture in all coarser levels."""
        levels, turn = self._map.level - self._level, self._map.turn
        wide = _reach(box, levels) if levels else box
        top = wide.shrink(1 << levels)
        coarse = coarse[top.relative_to(Box(0, 0, 0, 0).grow(_PAD)).slices]
        if not levels:
            return read_cells(self._map.stops, box, turn), coarse
        fine = read_cells(self._map.fine, wide, turn and turn * 2**levels)
        stops = own_or(fine[..., 0], fine[..., 2], _enlarged(read_cells(self._map.stops, top.grow(1), turn), levels))
        inner = box.relative_to(wide).slices
        return stops[inner], laplacian.texture(_floored(stops, self.tone), levels, coarse)[inner]


def _reach(box: Box, levels: int) -> Box:
    return box.shrink(1 << levels).scale(1 << levels).grow(laplacian.reach(levels))


def _enlarged(cells: np.ndarray, levels: int) -> np.ndarray:
    """Interpolate all but the outermost cells to a finer level."""
    side = 1 << levels
    return cv2.resize(cells, None, fx=side, fy=side, interpolation=cv2.INTER_LINEAR)[side:-side, side:-side]


def _floored(stops: np.ndarray, tone: Tone) -> np.ndarray:
    return np.log2(np.exp2(stops) + np.float32(2**tone.floor))


def _gain(stops: np.ndarray, texture: np.ndarray | None, tone: Tone, detail: float) -> np.ndarray:
    """In stops: compress all contrast, then give the texture back, times `detail`."""
    gain = tone.gain - tone.compression * stops
    if texture is not None:
        gain += (detail - 1 + tone.compression) * texture
    return gain


def _coarse_texture(brightness_map: BrightnessMap, tone: Tone) -> np.ndarray:
    """The texture in all levels from the brightness map's up, with _PAD cells around it."""
    stops = _floored(brightness_map.stops, tone)
    if brightness_map.turn is None:
        return np.pad(laplacian.texture(stops, int(max(stops.shape) * tone.span).bit_length()), _PAD, "edge")

    # The pyramid's grid does not meet itself after a turn, so filter more than a turn and fade its end into its start.
    width = stops.shape[1]
    levels = max(1, int(width * min(tone.span, 1 / 8)).bit_length())
    fade, spare = width / 4, laplacian.reach(levels) + _PAD
    unrolled = _columns(stops, np.arange(-spare, width + int(fade) + spare) % brightness_map.turn)
    texture = laplacian.texture(unrolled, levels)
    places = np.arange(-_PAD, width + _PAD) % brightness_map.turn
    share = np.minimum(places / fade, 1).astype(np.float32)
    faded = share * _columns(texture, places + spare) + (1 - share) * _columns(
        texture, places + spare + brightness_map.turn
    )
    return np.pad(faded, ((_PAD, _PAD), (0, 0)), "edge")


def _columns(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate an image between its columns."""
    before = places.astype(int)
    share = (places - before).astype(np.float32)
    return (1 - share) * image.take(before, axis=1, mode="clip") + share * image.take(before + 1, axis=1, mode="wrap")
