"""One scale, one white balance and one response for the brackets of a series, such as the positions of a panorama."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import median_high

import numpy as np

from tilehdr.batch.card import Shot, camera_of, stated_exposure
from tilehdr.box import Box
from tilehdr.develop.balance import Neutral, choose_neutral
from tilehdr.develop.blocks import ignore
from tilehdr.develop.look import parse_white_balance
from tilehdr.errors import InputError
from tilehdr.formats.windows import Windows, per_pixel
from tilehdr.readers import inputs
from tilehdr.readers.camera_profile import with_profile
from tilehdr.readers.table import READERS
from tilehdr.sensor.frame import Frame, Response
from tilehdr.sensor.radiance import Radiance
from tilehdr.sensor.response import common_response
from tilehdr.settings import FRAMES, Settings, section

LONGEST_PAUSE = 15 * 60  # seconds between two brackets of one series
_COMPARED = 5  # brackets at most, that give a series its response


@dataclass(frozen=True)
class SeriesScale:
    """What every result of a series is given."""

    neutral: Neutral | None = None
    unit: Frame | None = None  # the series' shortest exposure, whose white is light 1
    brightness: float = 1.0
    flat: bool = False  # no bracket states differing exposures, so the measured ones add to `brightness`
    response: Response | None = None  # of developed frames


def find_series(brackets: dict[str, list[Shot]], match: str) -> list[list[str]]:
    """The names of the brackets in each series. `match` is "nearby", "all" or "none"."""
    by_camera: dict[object, list[tuple[float, float, str]]] = {}
    for name, shots in brackets.items():
        if frames := frames_in(shots):
            times = [frame.taken or 0 for frame in frames]
            lens = frames[0].camera.tags.get("FocalLength") if match == "nearby" else None
            key = name if match == "none" else (camera_of(frames[0]), frames[0].layout, lens)
            by_camera.setdefault(key, []).append((min(times), max(times), name))
    series: list[list[str]] = []
    for spans in by_camera.values():
        last = None
        for start, end, name in sorted(spans, key=lambda span: span[0]):
            if last is None or (match == "nearby" and start - last > LONGEST_PAUSE):
                series.append([])
            series[-1].append(name)
            last = end
    return series


def frames_in(shots: Sequence[Shot]) -> list[Frame]:
    """From short to long."""
    return sorted((frame for shot in shots for frame in shot.frames), key=lambda frame: stated_exposure(frame) or 0)


def scale_of(series: Sequence[Sequence[Shot]], settings: Settings) -> SeriesScale:
    """From the headers, from one decoded frame where they give no white balance, and from a few developed brackets."""
    brackets = [frames_in(shots) for shots in series]
    middles = [frames[len(frames) // 2] for frames in brackets]
    neutral, response = _common_neutral(middles, settings), _common_response(series, settings)
    if settings.exposures or not all(stated_exposure(frames[0]) for frames in brackets):
        return SeriesScale(neutral, response=response)
    unit = min((frames[0] for frames in brackets), key=lambda frame: stated_exposure(frame) or 0)
    usual = median_high(stated_exposure(frame) or 0 for frame in middles)
    flat = all(stated_exposure(frames[0]) == stated_exposure(frames[-1]) for frames in brackets)
    return SeriesScale(neutral, unit, usual / (stated_exposure(unit) or usual), flat, response)


def _common_response(series: Sequence[Sequence[Shot]], settings: Settings) -> Response | None:
    """None unless most of the brackets that are looked at are developed."""
    plain = [shots for shots in series if all(shot.frames and READERS[shot.frames[0].reader].plain for shot in shots)]
    found = []
    for shots in plain[:: max(-(-len(plain) // _COMPARED), 1)]:
        with suppress(InputError):  # its own bracket reports it
            names = [shot.source for shot in shots]
            found.append(inputs.describe(names, **section(settings, FRAMES), isolate=True, warn=ignore)[0].response)
    responses = [response for response in found if response]
    return common_response(responses) if 2 * len(responses) > len(found) else None


def _common_neutral(middles: list[Frame], settings: Settings) -> Neutral | None:
    choice = "auto" if parse_white_balance(settings.white_balance) == "auto" else "camera"
    stated = [frame.camera.neutral for frame in middles if frame.camera.neutral]
    if stated and choice == "camera":
        return tuple(np.median(stated, axis=0).tolist())
    half = len(middles) // 2
    for frame in middles[half:] + middles[:half]:
        with suppress(InputError):  # its own bracket reports it
            return choose_neutral(light_of(frame, settings), choice)
    return None


def light_of(header: Frame, settings: Settings) -> Radiance:
    """One frame as if it were a result, so that it can be measured and developed as one."""
    hints = section(settings, FRAMES) | {"exposures": None}
    frames = inputs.describe(header.source, **hints, isolate=True, warn=lambda message: None)
    image, frame = inputs.decode(with_profile(frames, settings.camera_profile)[header.page])
    whites = frame.white or (max(float(np.nanmax(image)), max(frame.black) + 1),)

    def light(box: Box) -> np.ndarray:
        black = per_pixel(frame.black, frame.layout, box)
        return (image[box.slices] - black) / (per_pixel(whites, frame.layout, box) - black)

    pixels = Windows(image.shape, np.dtype(np.float32), light)
    clip = (1.0,) * frame.layout.planes
    return Radiance(pixels, frame.layout, frame.camera, clip, 1.0, frame.seconds, frame.iso, frame.f_number)


def on_series_scale(radiance: Radiance, match: SeriesScale) -> Radiance:
    """One bracket's result on the scale of its series, and with that series' white."""
    if match.neutral:
        radiance = replace(radiance, camera=replace(radiance.camera, neutral=match.neutral))
    if not match.unit:
        return radiance
    unit = match.unit
    own = stated_exposure(replace(unit, seconds=radiance.seconds, iso=radiance.iso, f_number=radiance.f_number))
    common = stated_exposure(unit)
    factor = np.float32(common / own if own and common else 1)
    pixels = radiance.pixels
    return replace(
        radiance,
        pixels=Windows(pixels.shape, np.dtype(np.float32), lambda box: pixels[box.slices] * factor),
        clip=tuple(float(level * factor) for level in radiance.clip),
        brightness=match.brightness * (radiance.brightness if match.flat else 1),
        seconds=unit.seconds,
        iso=unit.iso,
        f_number=unit.f_number,
    )
