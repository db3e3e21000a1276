from dataclasses import replace

import cv2
import numpy as np
import pytest
import tifffile

from tests.support.sensor_models import calibrated, frames_of
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.layout import Layout
from tilehdr.simulate.camera import X_TRANS, Sensor
from tilehdr.simulate.scene import load_scene
from tilehdr.simulate.shoot import Shoot

SHAPE = (256, 384)
LEVELS = np.array([10, 100, 1000, 15000])


def sigmas(model, levels=LEVELS):
    return np.sqrt(np.outer(model.gain, levels) + np.array(model.read_variance)[:, None])


def assert_curve(model, sensor, tolerance=0.1, levels=LEVELS):
    truth = np.sqrt(sensor.gain * levels + sensor.read_noise**2 + 1 / 12)
    np.testing.assert_allclose(sigmas(model, levels) / truth, 1, atol=tolerance)


def response_of(shoot, images=None, **stated):
    return calibrated(images or shoot.raws(), frames_of(shoot, **stated))[0].models[0]


def gravel(seed=0):
    """Texture at every pixel and every level, with nowhere flat."""
    rng = np.random.default_rng(seed)
    return (np.geomspace(0.001, 0.5, SHAPE[1]) * rng.uniform(0.5, 1.5, SHAPE))[..., None].repeat(3, axis=2)


@pytest.mark.parametrize("noise", ["low", "mid", "high"])
@pytest.mark.parametrize("pattern", ["RGGB", "GRBG", "RGB", "Y", X_TRANS.colours])
def test_sigma_is_within_a_tenth_under_motion(noise, pattern):
    shoot = Shoot((384, 576), sensor=Sensor.of(noise, pattern), shake=5, speed=8)
    model = response_of(shoot)
    # X-Trans has few blocks in so small an image, and none in its deepest shadows.
    assert_curve(model, shoot.sensor, levels=LEVELS[1:] if pattern == X_TRANS.colours else LEVELS)
    assert model.grain == (1, 1)


@pytest.mark.parametrize("name", ["Desk", "GoldenGate", "MtTamWest", "StageEnvLatLong"])
def test_the_texture_of_real_scenes_is_not_noise(shared, name):
    shoot = Shoot(scene=load_scene(shared / "data" / "scenes" / f"{name}.exr"), sensor="low", shake=6)
    darkest = np.quantile(shoot.truth(), 0.05) * 15871
    assert_curve(response_of(shoot), shoot.sensor, levels=np.geomspace(darkest, 15000, 4))


@pytest.mark.parametrize("pattern", ["BGGR", "RGB"])
@pytest.mark.parametrize("scene", [None, gravel()], ids=["landscape", "gravel"])
def test_frames_without_noise_have_only_that_of_rounding(scene, pattern):
    shoot = Shoot(SHAPE, scene=scene, sensor=Sensor.of("none", pattern))
    assert_curve(response_of(shoot), shoot.sensor, tolerance=0.3)


@pytest.mark.parametrize("evs", [(0,), (0, 0, 0), (0, 4), range(9)])
def test_any_number_of_frames_will_do(evs):
    shoot = Shoot(SHAPE, evs=evs)
    assert_curve(response_of(shoot), shoot.sensor, tolerance=0.15)


@pytest.mark.parametrize("light", [0, 0.002, 0.4])
def test_a_flat_frame_has_its_noise_at_its_level(light):
    shoot = Shoot((96, 96), scene=np.full((8, 8, 3), light), evs=(0,), sensor=Sensor.of("mid", "Y"))
    assert_curve(response_of(shoot), shoot.sensor, levels=np.array([light * 15871]))


def test_copies_of_a_frame_do_not_cancel_its_noise():
    shoot = Shoot(SHAPE, evs=(0, 0))
    assert_curve(response_of(shoot, [shoot.raw(0)] * 2), shoot.sensor, tolerance=0.15)


@pytest.mark.parametrize("filler", [0, 512, 700, np.nan, np.inf])
def test_padding_and_gaps_are_ignored(filler):
    shoot = Shoot(SHAPE)
    images = [raw.astype(np.float32) for raw in shoot.raws()]
    for image in images:
        image[:70] = filler
    assert_curve(response_of(shoot, images), shoot.sensor)


def test_floats_from_0_to_1_have_the_same_curve():
    shoot = Shoot(SHAPE)
    images = [(raw - np.float32(512)) / 15871 for raw in shoot.raws()]
    model = response_of(shoot, images, black=[(0,) * 4] * 3, white=[(1,) * 4] * 3)
    np.testing.assert_allclose(15871 * sigmas(model, LEVELS / 15871), sigmas(response_of(shoot)), rtol=0.05)


def test_each_iso_has_its_own_curve():
    shoot = Shoot(SHAPE, evs=(0, 2, 4))
    sensors = [Sensor(0.5, 3), Sensor(2, 5), Sensor(8, 14)]
    rng = np.random.default_rng(0)
    images = [sensor.expose(shoot.truth() * gain, rng) for sensor, gain in zip(sensors, shoot.exposures, strict=True)]
    calibration, _ = calibrated(images, frames_of(shoot, seconds=[0.01] * 3, iso=[100, 400, 1600]))
    assert [model.exposure for model in calibration.models] == [1, 4, 16]
    for model, sensor in zip(calibration.models, sensors, strict=True):
        assert_curve(model, sensor, levels=LEVELS[2:])


def test_colours_that_the_camera_scaled_have_their_own_curves():
    shoot = Shoot(SHAPE)
    images = shoot.raws()
    for image in images:
        image[::2, ::2] = np.minimum(2.0 * image[::2, ::2] - 512, 16383)
    np.testing.assert_allclose(response_of(shoot, images).gain, [8, 4, 4, 4], rtol=0.15)


@pytest.mark.parametrize(("error", "source"), [(1.05, "profile"), (2.0, "frames"), (0.4, "frames"), (np.nan, "frames")])
def test_a_noise_profile_is_used_where_the_frames_bear_it_out(error, source):
    shoot = Shoot(SHAPE)
    profile = ((error * 4 / 15871, error * 100 / 15871**2),) * 4
    calibration, _ = calibrated(shoot.raws(), frames_of(shoot, noise_profile=[profile] * 3))
    assert calibration.evidence[0].noise_source == source
    assert (calibration.models[0].gain[0] == pytest.approx(4 * error)) == (source == "profile")
    assert_curve(calibration.models[0], shoot.sensor)


@pytest.mark.parametrize("shake", [0, 4])
@pytest.mark.parametrize("blur", [0, 0.6])
def test_the_correlated_noise_of_developed_layers_is_measured_in_full(blur, shake):
    def develop(mosaic):
        rgb = cv2.cvtColor(mosaic, cv2.COLOR_BayerRGGB2RGB).astype(np.float32)
        return cv2.GaussianBlur(rgb, (0, 0), blur) if blur else rgb

    shoot = Shoot((384, 576), shake=shake)
    layers = [develop(raw) for raw in shoot.raws()]
    frames = [replace(frame, layout=Layout("RGB"), black=(512,) * 3, white=(16383,) * 3) for frame in frames_of(shoot)]
    model = calibrated(layers, frames)[0].models[0]
    flat = develop(shoot.sensor.expose(np.full((256, 256), 1000 / 15871), np.random.default_rng(0)))
    np.testing.assert_allclose(sigmas(model, [1000])[:, 0], flat.std(axis=(0, 1)), rtol=0.15)
    means = [cv2.resize(flat, None, fx=1 / side, fy=1 / side, interpolation=cv2.INTER_AREA) * side for side in (2, 4)]
    grain = [np.mean(mean.var(axis=(0, 1)) / flat.var(axis=(0, 1))) for mean in means]
    np.testing.assert_allclose(model.grain, grain, rtol=0.2)


@pytest.mark.parametrize("pattern", ["RGGB", "RGB", "Y", X_TRANS.colours])
@pytest.mark.parametrize("shape", [(6, 6), (7, 31), (23, 18), (64, 64), (6, 900)])
def test_tiny_images_get_a_usable_curve(shape, pattern):
    shoot = Shoot(shape, scene=np.full((8, 8, 3), 0.01), sensor=Sensor.of("mid", pattern))
    calibration, warnings = calibrated(shoot.raws(), frames_of(shoot))
    assert [model.exposure for model in calibration.models] == [1, 8, 64]
    assert (sigmas(calibration.models[0], [0, 160]) > 0).all()
    assert (sigmas(calibration.models[0], [160]) < 35).all()
    assert not warnings


def test_a_real_camera_whose_black_is_cut_off(shared):
    images = [tifffile.imread(path) for path in sorted((shared / "data" / "boreal").glob("*.tif"))[6:12]]
    levels = {"black": (0,) * 4, "white": (4095,) * 4}
    frames = [Frame("", images[0].shape, Layout("RGGB"), "", True, seconds=2**index, **levels) for index in range(6)]
    models = calibrated(images, frames)[0].models
    assert models[0].floor == 0
    # Its red and blue were white balanced in the camera, which multiplied their noise.
    assert 1.1 < models[0].gain[1] < 1.5
    assert 2.5 < models[0].gain[0] < 6
    np.testing.assert_allclose([model.exposure for model in models], 2 ** np.arange(6), rtol=0.05)
