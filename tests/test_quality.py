"""Floors under the quality of whole merges, calibration included. Each is about 0.4 dB below its measured figure."""

import cv2
import numpy as np
import pytest

import tilehdr
from tilehdr.simulate.score import psnr_mu, shadow_bias
from tilehdr.simulate.shoot import Shoot

CASES = {
    "tripod": {},
    "hand-held": {"sensor": "high", "shake": 8, "roll": 0.5},
    "subject": {"sensor": "low", "shake": 8, "speed": 14},
    "two frames": {"evs": (0, 3), "shake": 4, "speed": 14},
    "five frames": {"evs": (-4, -2, 0, 2, 4), "shake": 4, "speed": 8},
    "nine frames": {"evs": range(-4, 5), "shake": 4, "speed": 4},
}


def merge(shoot, **settings):
    sensor = shoot.sensor
    described = {
        "exposures": shoot.seconds,
        "pattern": sensor.layout.colours,
        "black": sensor.black,
        "white": sensor.white,
    }
    result = tilehdr.merge(np.stack(shoot.raws()), reference=shoot.reference, workers=1, **described, **settings)
    return result.to_xarray().to_numpy()


@pytest.mark.parametrize(
    ("case", "preset", "floor"),
    [
        ("tripod", "fast", 51.8),
        ("tripod", "balanced", 52.2),
        ("tripod", "best", 52.3),
        ("hand-held", "balanced", 44.8),
        ("subject", "fast", 55.7),
        ("subject", "balanced", 55.9),
        ("two frames", "balanced", 45.5),
        ("five frames", "balanced", 51.7),
        ("nine frames", "balanced", 53.3),
    ],
)
def test_floors(case, preset, floor):
    shoot = Shoot((320, 480), seed=1, **CASES[case])
    result, truth = merge(shoot, preset=preset), shoot.truth()
    assert psnr_mu(result, truth) > floor
    assert abs(shadow_bias(result, truth)) < 0.03


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
def test_noise_free_tripod_frames_give_the_scene(preset):
    shoot = Shoot((240, 360), sensor="none")
    error = np.abs(merge(shoot, preset=preset) - np.minimum(shoot.truth(), 1))
    assert error.max() * (shoot.sensor.white - shoot.sensor.black) < 1


def test_stars_survive():
    rng = np.random.default_rng(0)
    stars = np.zeros((300, 400), np.float32)
    stars[10:-10:20, 10:-10:21] = rng.uniform(0.02, 0.5, (14, 19))
    shoot = Shoot(scene=np.dstack([cv2.GaussianBlur(stars, (0, 0), 0.8) + 2e-4] * 3))
    kept = (merge(shoot) / shoot.truth())[stars > 0]
    assert kept.min() > 0.8
    assert abs(np.median(kept) - 1) < 0.02


def test_fine_texture_survives():
    weave = 1 + 0.25 * np.outer(np.sin(np.arange(300) * 1.3), np.sin(np.arange(400) * 1.1))
    weave[:, :200] = 1
    shoot = Shoot(scene=np.dstack([0.005 * weave.astype(np.float32)] * 3))
    result, truth = (image[::2, 201::2] for image in (merge(shoot), shoot.truth()))
    assert np.polyfit(truth.ravel(), result.ravel(), 1)[0] > 0.9
