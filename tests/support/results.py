"""Merged results whose true colours are known, and ways to develop them."""

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.develop.look import Look
from tilehdr.develop.picture import DisplayPicture, LinearPicture
from tilehdr.sensor.frame import Camera
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.simulate import camera as simulated

X_TRANS = simulated.X_TRANS.colours
LAYOUTS = ("RGGB", "BGGR", "GRBG", "GBRG", X_TRANS, "GMYC", "RGB")
SRGB_TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
# What each filter passes of linear sRGB. Balancing takes gains of about 2, 1 and 1.4.
FILTERS = {
    "R": (0.33, 0.15, 0.02),
    "G": (0.12, 0.72, 0.16),
    "B": (0.02, 0.17, 0.52),
    "C": (0.08, 0.45, 0.40),
    "M": (0.30, 0.10, 0.30),
    "Y": (0.40, 0.50, 0.05),
}
PATCH = 32
# Linear sRGB: red, green, blue and yellow, then skin and three greys.
CHART = np.array(
    [
        [(0.45, 0.04, 0.04), (0.06, 0.30, 0.06), (0.03, 0.05, 0.35), (0.70, 0.55, 0.03)],
        [(0.55, 0.30, 0.22), (0.80, 0.80, 0.80), (0.18, 0.18, 0.18), (0.03, 0.03, 0.03)],
    ]
)
BRIGHTNESS = 16


def result_of(scene, colours="RGGB", *, wrap=False, brightness=BRIGHTNESS, **camera):
    """What a merge gives for a scene in linear sRGB, where 1 is the reference frame's white. It clips at light 1."""
    layout = Layout(colours)
    channels = "RGB" if set(colours) == set("RGB") else colours
    filters = np.array([FILTERS[colour] for colour in channels]) if colours != "Y" else SRGB_TO_XYZ[1:2]
    filters = filters / filters.sum(axis=1).max()
    light = np.minimum(scene @ filters.T / brightness, 1).astype(np.float32)
    if layout.is_mosaic:
        rows, columns = np.indices(scene.shape[:2])
        sites = np.array([channels.index(colour) for colour in colours]).reshape(layout.period, layout.period)
        light = light[rows, columns, sites[rows % layout.period, columns % layout.period]]
    known = {
        "make": "Acme",
        "model": "Snap 1",
        "channels": channels,
        "xyz_to_camera": tuple(map(tuple, (filters @ np.linalg.inv(SRGB_TO_XYZ)).tolist())),
        "neutral": tuple(filters.sum(axis=1).tolist()),
    }
    pixels = light.reshape(layout.image_shape(scene.shape))
    clip = (1.0,) * layout.planes
    return Radiance(pixels, layout, Camera(**known | camera), clip, brightness, 1 / 500, 100, 8, wrap)


def chart_scene():
    return CHART.repeat(PATCH, axis=0).repeat(PATCH, axis=1)


def patches(picture):
    """The mean of the middle of each of the chart's patches."""
    cells = picture[..., :3].reshape(2, PATCH, 4, PATCH, 3)
    return cells[:, 12:20, :, 12:20].mean(axis=(1, 3))


def rough_scene(height, width, seed=0):
    """Coloured texture over ten stops, with edges and a few clipped spots. Its left and right ends meet."""
    random = np.random.default_rng(seed)

    def field(grain, channels=1):
        noise = random.standard_normal((height, width, channels)).astype(np.float32)
        padded = np.pad(noise, ((0, 0), (4 * grain, 4 * grain), (0, 0)), "wrap")
        smooth = cv2.GaussianBlur(padded, (0, 0), grain).reshape(padded.shape)[:, 4 * grain : -4 * grain]
        return smooth / max(smooth.std(), 1e-6)

    return 2 ** (field(12) + 5 * (field(16) > 0.3) + 0.4 * field(1) + 0.3 * field(6, 3) + 12 * (field(3) > 3) - 5)


def grey_scene(light):
    return np.repeat(np.asarray(light, float)[..., None], 3, axis=2)


def whole(picture):
    return picture.render(Box.of(picture.shape))


def linear(radiance, **look):
    return whole(LinearPicture(radiance, Look(**look)))


def displayed(radiance, **look):
    return whole(DisplayPicture(radiance, Look(**look)))


def srgb_light(codes):
    """Linear light of 8- or 16-bit sRGB."""
    coded = codes / np.iinfo(codes.dtype).max
    return np.where(coded <= 0.04045, coded / 12.92, ((coded + 0.055) / 1.055) ** 2.4)
