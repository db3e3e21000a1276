"""Tone mapping pixel by pixel: applying the gains, and the curve that ends at the display's white."""

import numpy as np

from tilehdr.box import Box
from tilehdr.jit import inlined, kernel

MID_GREY = 0.18
_TOE = 0.45  # the gain of deep shadows over that of highlights, which gives mid-tones their contrast
_KNEE = 0.35  # where the shoulder starts
_BLEACH = 8.0  # times the display's peak, by which a pure colour exceeds it when it is halfway to white
_FULL_COLOUR = 2.0  # times the noise floor: dimmer light fades to grey


def amplify(colours: np.ndarray, light: np.ndarray, gains: np.ndarray, box: Box, noise_floor: float) -> np.ndarray:
    """Multiply balanced colours by their gains. Light near the noise floor turns grey, since its colour is noise.

    Parameters
    ----------
    colours
        (channel, y, x) float32.
    light, gains
        (y, x): each pixel's brightness, and its factor.
    box
        The part of these arrays to return.
    noise_floor
        In the units of `light`; 0 keeps all colour.
    """
    part = np.array(colours[:, *box.slices], order="C")
    light, gains = (np.ascontiguousarray(each, np.float32) for each in (light, gains))
    _amplify(part, light, gains, box.top, box.left, np.float32(1 / max(_FULL_COLOUR * noise_floor, 1e-20)))
    return part


@kernel
def _amplify(part: np.ndarray, light: np.ndarray, gains: np.ndarray, top: int, left: int, per_light: float) -> None:
    one = np.float32(1)
    for y in range(part.shape[1]):
        lights, factors = light[top + y, left:], gains[top + y, left:]
        for channel in range(part.shape[0]):
            row = part[channel, y]
            for x in range(row.size):
                along = min(abs(lights[x]) * per_light, one)
                grey = one - along * along * (np.float32(3) - along - along)
                row[x] = (row[x] + grey * (lights[x] - row[x])) * factors[x]


def roll_off(light: np.ndarray, white: float, peak: float = 1) -> np.ndarray:
    """Bring light into 0 to `peak`, in place. Mid grey stays as it is, and so does every hue.

    The strongest and the weakest channel follow the curve, and the third keeps its place between them. That place is
    measured on square roots, which are close to what the eye sees: in linear light, a blue would turn violet.

    Parameters
    ----------
    light
        (y, x, 3) linear RGB, contiguous float32.
    white
        The stops above mid grey that reach the white of an ordinary display.
    peak
        The display's brightest light, where ordinary white is 1.
    """
    after_toe = MID_GREY * 2**white * 2 / (1 + _TOE)
    shoulder = max((after_toe - _KNEE) / (1 - _KNEE), 2)  # the light above the knee, over the room that there is for it
    _roll_off(light.reshape(-1), np.float32(peak), np.float32(shoulder**-2))
    return light


@kernel
def _roll_off(light: np.ndarray, peak: float, steepness: float) -> None:
    zero, most = np.float32(0), np.float32(1e6)
    for pixel in range(light.size // 3):
        red = np.sqrt(min(max(light[3 * pixel], zero), most))
        green = np.sqrt(min(max(light[3 * pixel + 1], zero), most))
        blue = np.sqrt(min(max(light[3 * pixel + 2], zero), most))
        low, high = min(red, min(green, blue)), max(red, max(green, blue))
        top = _curve(high * high, peak, steepness)
        # The curve alone would leave a channel that is 0 at 0, however bright the colour.
        excess = max(high * high - top, zero) ** 2
        bleached = top * excess / (excess + (np.float32(_BLEACH) * peak) ** 2)
        bottom = np.sqrt(max(_curve(low * low, peak, steepness), bleached))
        slope = (np.sqrt(top) - bottom) / max(high - low, np.float32(1e-20))
        light[3 * pixel] = min((bottom + slope * (red - low)) ** 2, top)
        light[3 * pixel + 1] = min((bottom + slope * (green - low)) ** 2, top)
        light[3 * pixel + 2] = min((bottom + slope * (blue - low)) ** 2, top)


@inlined
def _curve(value: np.float32, peak: np.float32, steepness: np.float32) -> np.float32:
    """A toe, a straight part, then Reinhard's curve, in the extended form that reaches `peak` at a finite white."""
    knee, room = np.float32(_KNEE), peak - np.float32(_KNEE)
    toed = value * (value + np.float32(_TOE * MID_GREY)) / (value + np.float32(MID_GREY)) * np.float32(2 / (1 + _TOE))
    over = max(toed - knee, np.float32(0))
    return min(min(toed, knee) + over * (room + over * steepness) / (room + over), peak)
