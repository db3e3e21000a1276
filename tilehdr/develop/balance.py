"""White balance: as shot, given, or found from the picture."""

import numpy as np

from tilehdr.develop.colour import xyz_to_camera
from tilehdr.develop.look import Balance, parse_white_balance
from tilehdr.develop.resize import shrink
from tilehdr.errors import InputError
from tilehdr.sensor.chromaticity import xyz_of
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance

Neutral = tuple[float, ...]  # the camera's response to white, for each of its channels

_USUAL_LIGHTS = np.geomspace(2500, 8000, 40)  # kelvin
_MOST_TINT = 0.2  # stops by which an estimated white may differ from the nearest of those lights
ESTIMATE_SIDE = 512  # pixels of the reduced picture that the white is found in
_WHITE_PERCENTILE = 99


def is_estimated(radiance: Radiance, white_balance: Balance) -> bool:
    """Whether the white has to be found in the picture."""
    camera, choice = radiance.camera, parse_white_balance(white_balance)
    unstated = choice == "camera" and camera.neutral is None and radiance.layout.is_mosaic
    return len(camera.channels) > 1 and (choice == "auto" or unstated)


def choose_neutral(radiance: Radiance, white_balance: Balance, workers: int = 1) -> Neutral:
    """The white that `Look.white_balance` asks for, scaled so that the strongest channel's is 1.

    A result that is shrunk to ESTIMATE_SIDE gives the same.
    """
    camera, choice = radiance.camera, parse_white_balance(white_balance)
    if len(camera.channels) == 1:
        return (1.0,)
    if isinstance(choice, tuple):
        check_multipliers(radiance.layout)
        neutral = 1 / np.array(choice)
    elif isinstance(choice, float):
        neutral = black_body(xyz_to_camera(camera), choice)
    elif is_estimated(radiance, white_balance):
        neutral = _estimate_neutral(shrink(radiance, ESTIMATE_SIDE, workers))
    elif camera.neutral is not None:
        neutral = np.array(camera.neutral)
    else:
        neutral = np.ones(len(camera.channels))  # RGB layers were balanced when they were developed
    return tuple((neutral / neutral.max()).tolist())


def check_multipliers(layout: Layout) -> None:
    if set(layout.colours) != set("RGB"):
        raise InputError(
            f"white_balance gives multipliers for R, G and B, but the sensor's colours are {layout.colours}. "
            "Use camera, auto or a temperature."
        )


def black_body(matrix: np.ndarray, kelvin: float) -> np.ndarray:
    """A camera's response to a point of the Planckian locus, by Krystek's approximation in CIE 1960 uv."""
    u = np.polyval([1.28641212e-7, 1.54118254e-4, 0.860117757], kelvin)
    u /= np.polyval([7.08145163e-7, 8.42420235e-4, 1], kelvin)
    v = np.polyval([4.20481691e-8, 4.22806245e-5, 0.317398726], kelvin)
    v /= np.polyval([1.61456053e-7, -2.89741816e-5, 1], kelvin)
    scale = 2 * u - 8 * v + 4
    return np.maximum(matrix @ xyz_of(3 * u / scale, 2 * v / scale), 0.01)


def _estimate_neutral(small: Radiance) -> np.ndarray:
    """The colour of the surfaces that are brightest in their weakest channel, as only white ones can be.

    Unlike the mean colour, this leaves a lawn green. If the camera has a matrix, it is kept near the usual lights.
    """
    planes, matrix = small.layout.split(small.pixels), xyz_to_camera(small.camera)
    colours = channel_means(planes, small)
    unclipped = (planes < 0.9 * np.array(small.clip)[:, None, None]).all(axis=0)
    colours = colours[:, unclipped & (colours > 0).all(axis=0)]
    daylight = black_body(matrix, 6500)
    if not colours.size:
        return daylight
    weakest = (colours / daylight[:, None]).min(axis=0)
    white = np.median(_chroma(colours[:, weakest >= np.percentile(weakest, _WHITE_PERCENTILE)]), axis=1)
    if small.camera.xyz_to_camera is None:
        return 2**white
    lights = _chroma(np.array([black_body(matrix, kelvin) for kelvin in _USUAL_LIGHTS]).T)
    distances = np.linalg.norm(lights - white[:, None], axis=0)
    nearest = lights[:, distances.argmin()]
    return 2 ** (nearest + (white - nearest) * _MOST_TINT / max(distances.min(), _MOST_TINT))


def _chroma(colours: np.ndarray) -> np.ndarray:
    """Each channel in stops from the mean of them all."""
    return np.log2(colours) - np.log2(colours).mean(axis=0)


def channel_means(planes: np.ndarray, radiance: Radiance) -> np.ndarray:
    """From (plane, y, x) to (channel, y, x)."""
    return np.array([planes[sites].mean(axis=0) for sites in radiance.channel_planes])


def balance(window: np.ndarray, radiance: Radiance, neutral: Neutral) -> np.ndarray:
    """White-balance, in place, a window that starts on a cell."""
    layout, period = radiance.layout, radiance.layout.period
    gains = np.array([1 / neutral[radiance.camera.channels.index(colour)] for colour in layout.colours], np.float32)
    if not layout.is_mosaic:
        window *= np.tile(gains, (window.shape[1], 1)) if window.ndim == 3 else gains  # NumPy is slow on rows of 3
        return window
    for row, cell_row in enumerate(gains.reshape(period, period)):
        window[row::period] *= np.tile(cell_row, -(-window.shape[1] // period))[: window.shape[1]]
    return window
