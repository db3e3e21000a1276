"""The report's pictures, as data URLs."""

import base64
from dataclasses import dataclass, replace

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.develop.balance import Neutral, choose_neutral
from tilehdr.develop.brightness import map_brightness
from tilehdr.develop.colour import encode
from tilehdr.develop.look import Look
from tilehdr.develop.orientation import turn_upright
from tilehdr.develop.picture import DisplayPicture, LinearPicture
from tilehdr.develop.resize import Picture, Resized, fit, shrink, square_shape
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers.jpeg import encode_jpeg

_WHOLE = 1200  # pixels a side
_CROP = (384, 576)
_GRID = 48  # cells along the longer side, among which crops are chosen


@dataclass(frozen=True)
class Comparison:
    caption: str
    before: str
    after: str


def compare(result: Radiance, before: Radiance, motion: np.ndarray, look: Look, workers: int) -> list[Comparison]:
    """The whole image, then crops at 100 %, each beside the reference frame."""
    look = replace(look, colour_space="srgb")
    neutral = choose_neutral(result, look.white_balance, workers)
    small, small_before = (shrink(each, 2 * _WHOLE, workers) for each in (result, before))
    pair = _developed_alike(small_before, small, look, neutral, workers)
    shape = fit(square_shape(pair[0].shape, result.camera), _WHOLE)
    caption = "The reference frame on the left and the result on the right, with the same tone mapping"
    comparisons = [Comparison(caption, *(_url_of(Resized(each, shape), Box.of(shape)) for each in pair))]

    pair = _developed_alike(before, result, look, neutral, workers)
    for name, place in _places(LinearPicture(small, look, neutral=neutral), motion).items():
        box = _crop_around(place, pair[0].shape)
        comparisons.append(Comparison(f"{name}, at {box.left}, {box.top}", *(_url_of(each, box) for each in pair)))
    return comparisons


def _developed_alike(
    before: Radiance, result: Radiance, look: Look, neutral: Neutral, workers: int
) -> tuple[Picture, Picture]:
    brightness_map = map_brightness(result, neutral, workers)
    after = DisplayPicture(result, look, neutral=neutral, brightness_map=brightness_map)
    return DisplayPicture(before, look, neutral=neutral, brightness_map=brightness_map, tone=after.tone), after


def _places(picture: LinearPicture, motion: np.ndarray) -> dict[str, np.ndarray]:
    """Where the crops are taken, by their captions, as shares of the height and the width."""
    grid = fit(picture.shape, _GRID)
    fine = Resized(picture, (4 * grid[0], 4 * grid[1]))

    def on_grid(image: np.ndarray) -> np.ndarray:
        return cv2.blur(cv2.resize(image, grid[::-1], interpolation=cv2.INTER_AREA), (3, 3))

    light = fine.render(Box.of(fine.shape)).mean(axis=2)
    stops = np.log2(np.maximum(light, 0) + max(float(np.median(light)), 1e-9) / 256)
    level, detail = on_grid(stops), on_grid(np.abs(cv2.Laplacian(stops, -1)).clip(0, 1))
    scores = {
        "Shadows": np.log2(detail + 0.01) - level,
        "Highlights": level + np.log2(detail + 0.01),
        "Most detail": detail,
    }
    if (moved := np.nan_to_num(motion).sum(axis=0, dtype=np.float32)).any():
        scores["Most motion"] = on_grid(turn_upright(moved, picture.radiance.camera.orientation))
    return {name: (np.array(np.unravel_index(score.argmax(), grid)) + 0.5) / grid for name, score in scores.items()}


def _crop_around(place: np.ndarray, shape: tuple[int, int]) -> Box:
    size = np.minimum(_CROP, shape)
    corner = np.clip(place * shape - size / 2, 0, shape - size).astype(int)
    return Box(*corner.tolist(), *(corner + size).tolist())


def heat_map(shares: np.ndarray, orientation: int = 1) -> str:
    """Values from 0 to 1, in the colours of `colour_scale`."""
    codes = np.rint(np.nan_to_num(shares).clip(0, 1) * 255).astype(np.uint8)
    return data_url(cv2.applyColorMap(turn_upright(codes, orientation), cv2.COLORMAP_VIRIDIS)[..., ::-1])


def colour_scale() -> str:
    return heat_map(np.tile(np.linspace(0, 1, 128), (8, 1)))


def _url_of(picture: Picture, box: Box) -> str:
    return data_url(encode(picture.render(box), np.uint8))


def data_url(samples: np.ndarray) -> str:
    return "data:image/jpeg;base64," + base64.b64encode(encode_jpeg(samples, 92)).decode()
