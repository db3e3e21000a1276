import cv2
import numpy as np
import pytest

from tests.support.sensor_models import true_response
from tilehdr.sensor.defects import DEAD, HOT, RANGES, SIGMAS, SPILL, SPILL_SIGMAS, mend_hot_pixels
from tilehdr.simulate.camera import X_TRANS, Sensor
from tilehdr.simulate.shoot import Shoot

PATTERNS = ["RGGB", "RGB", "Y", X_TRANS.colours]


def mended(image, sensor):
    planes = sensor.layout.split(image).astype(np.float32)
    mend_hot_pixels(planes, sensor.layout, true_response(sensor))
    return sensor.layout.join(planes, image.shape)


def twin(mosaic, sensor):
    """On the mosaic itself, and right only away from its edges."""
    step = sensor.layout.period

    def moved(dy, dx):
        return np.roll(mosaic, (-dy, -dx), axis=(0, 1))

    def sigma(value):
        return np.sqrt(sensor.gain * np.maximum(value - sensor.black, 0) + sensor.read_noise**2 + 1 / 12)

    around = np.array([moved(dy * step, dx * step) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx])
    low, high, mean = around.min(axis=0), around.max(axis=0), around.mean(axis=0)
    beyond = np.maximum(mosaic - high, low - mosaic) - sensor.gain
    least = np.maximum.reduce(
        [RANGES * (high - low), np.where(mosaic > high, HOT, DEAD) * (low - sensor.black), SIGMAS * sigma(low)]
    )
    spill, noise, texture, rise, busy = 0, 0, 0, mosaic - mean, False
    for dy, dx in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        outer = [moved(dy + y * step, dx + x * step) for y, x in ((dy, dx), (dx, dy), (-dx, -dy))]
        excess = (moved(dy, dx) - np.mean(outer, axis=0)) * np.sign(rise)
        spill += excess / 4
        noise += sigma(np.mean(outer, axis=0)) ** 2 / 4
        texture += np.var(outer, axis=0, ddof=1) / 4
        busy |= excess > SPILL[1] * np.abs(rise) + SIGMAS * sigma(np.mean(outer, axis=0))
        busy |= (moved(dy, dx) >= sensor.white) & (rise > 0)
    error = np.where(rise > 0, np.sqrt(np.maximum(noise, texture) / 3), np.inf)
    bar = np.clip(SPILL_SIGMAS * error, *np.multiply.outer(SPILL, np.abs(rise)))
    zero = (mosaic == 0) & (low > sensor.black / 2)
    return np.where(zero | ((beyond > least) & (spill < bar) & ~busy), mean, mosaic)


def spoiled(shoot, count=40):
    rng, image = np.random.default_rng(0), shoot.raw(shoot.reference).astype(np.float32)
    image.flat[rng.choice(image.size, count)] = rng.choice([0, 6000, 16383], count)
    return image


@pytest.mark.parametrize("pattern", ["RGGB", "Y", X_TRANS.colours])
def test_the_kernel_agrees_with_its_numpy_twin(pattern):
    shoot = Shoot((120, 180), sensor=Sensor.of("mid", pattern))
    image, inner = spoiled(shoot, 300), np.s_[12:-12, 12:-12]
    assert (twin(image, shoot.sensor) != image)[inner].sum() > 50
    np.testing.assert_allclose(mended(image, shoot.sensor)[inner], twin(image, shoot.sensor)[inner], rtol=1e-6)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_hot_and_dead_pixels_go_even_in_the_corners(pattern):
    shoot = Shoot((180, 180), scene=np.full((8, 8, 3), 0.01), sensor=Sensor.of("mid", pattern))
    image = spoiled(shoot, 12)
    image[0, 0] = image[-1, -1] = 9000
    assert np.abs(mended(image, shoot.sensor) - shoot.raw(1)).max() < 400


@pytest.mark.parametrize("pattern", PATTERNS)
def test_stars_survive(pattern):
    rng, sky = np.random.default_rng(0), np.full((180, 180, 3), 2e-4)
    sky[5::17, 5::17] = np.geomspace(0.02, 20, 121).reshape(11, 11, 1) * rng.uniform(0.3, 1, (11, 11, 3))
    shoot = Shoot(scene=sky, sensor=Sensor.of("low", pattern))
    stars = shoot.truth() > 4e-4
    np.testing.assert_array_equal(mended(shoot.raw(1), shoot.sensor)[stars], shoot.raw(1)[stars])


def points_of_light(sensor, colour, peak, spread=0.6):
    """A dim, noisy mosaic with a point of light on every kind of site, and where the points are."""
    points = np.zeros((250, 250), np.float32)
    points[12:-12:19, 12:-12:19] = 1
    drawn = cv2.GaussianBlur(points, (0, 0), spread) if spread else points
    cell = np.reshape([colour["RGB".index(letter)] for letter in sensor.layout.colours], (sensor.layout.period, -1))
    signal = 60 + peak * drawn / drawn.max() * np.tile(cell, (125, 125))[:250, :250]
    noise = np.random.default_rng(0).normal(0, np.sqrt(sensor.gain * signal + sensor.read_noise**2))
    return (sensor.black + signal + noise).astype(np.float32), points > 0


@pytest.mark.parametrize("pattern", ["RGGB", X_TRANS.colours])
@pytest.mark.parametrize("colour", [(1, 0.08, 0.02), (0.1, 1, 0.15), (0.03, 0.15, 1)])
def test_lamps_of_a_pure_colour_survive(pattern, colour):
    sensor = Sensor.of("low", pattern)
    image, lamps = points_of_light(sensor, colour, 4000)
    np.testing.assert_array_equal(mended(image, sensor)[lamps], image[lamps])


def test_faint_stars_stay_while_defects_as_faint_go():
    sensor = Sensor.of("mid")
    for spread, least, most in ((0.8, 0, 0.02), (0, 0.85, 1)):
        image, points = points_of_light(sensor, (1, 1, 1), 400, spread)
        assert least <= np.mean((mended(image, sensor) != image)[points]) <= most


def test_texture_at_every_pixel_survives():
    image = np.random.default_rng(0).uniform(1000, 9000, (200, 200)).astype(np.float32)
    assert np.mean(mended(image, Sensor.of("none")) != image) < 0.0005


def test_gaps_stay_and_do_not_spread():
    shoot = Shoot((60, 60), sensor=Sensor.of("mid", "Y"))
    image = spoiled(shoot, 300)
    image[np.random.default_rng(1).random(image.shape) < 0.1] = np.nan
    np.testing.assert_array_equal(np.isnan(mended(image, shoot.sensor)), np.isnan(image))


def test_a_window_needs_a_margin_of_two_plane_pixels():
    shoot = Shoot((120, 180))
    image = spoiled(shoot, 900)
    window = mended(image[20:100, 40:140], shoot.sensor)
    np.testing.assert_array_equal(window[4:-4, 4:-4], mended(image, shoot.sensor)[24:96, 44:136])


def test_a_pixel_that_reads_zero_goes_even_in_texture():
    image = np.random.default_rng(0).uniform(1000, 9000, (40, 40)).astype(np.float32)
    image[5::7, 3::7] = 0
    assert mended(image, Sensor.of("mid")).min() >= 1000
