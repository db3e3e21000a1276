import numpy as np
import pytest
import tifffile

from tests.support.sensor_models import calibrated, frames_of
from tilehdr.simulate.camera import Sensor
from tilehdr.simulate.shoot import Shoot

SHAPE = (128, 192)


def clips(shoot, images, **stated):
    return np.array([model.clip for model in calibrated(images, frames_of(shoot, **stated))[0].models])


@pytest.mark.parametrize("noise", ["none", "low", "high"])
@pytest.mark.parametrize("pattern", ["RGGB", "RGB", "Y"])
def test_a_white_level_that_is_too_high(noise, pattern):
    shoot = Shoot(SHAPE, sensor=Sensor.of(noise, pattern), evs=(-2, 0, 2), shake=3)
    assert (clips(shoot, [np.minimum(raw, 14300) for raw in shoot.raws()]) == 14300).all()


def test_a_single_frame_shows_its_clip_level():
    shoot = Shoot(SHAPE, evs=(0, 4))
    assert clips(Shoot(SHAPE, evs=(0,)), [np.minimum(shoot.raw(1), 14300)]).tolist() == [[14300] * 4]


def test_each_channel_has_its_own():
    shoot = Shoot(SHAPE)
    levels = np.tile([[16383, 15778], [15778, 16000]], (64, 96))
    assert (
        clips(shoot, [np.minimum(raw, levels) for raw in shoot.raws()]).tolist() == [[16383, 15778, 15778, 16000]] * 3
    )


def test_each_iso_has_its_own():
    shoot = Shoot(SHAPE, evs=(0, 3, 5))
    images = [np.minimum(raw, level) for raw, level in zip(shoot.raws(), (16383, 13600, 15300), strict=True)]
    assert clips(shoot, images, seconds=[1] * 3, iso=[100, 800, 3200])[1:, 1].tolist() == [13600, 15300]


def test_a_ragged_clip_level_with_hot_pixels_above_it():
    shoot, rng = Shoot(SHAPE), np.random.default_rng(0)
    ceiling = np.where(rng.random(SHAPE) < 0.002, 16383, rng.normal(15000, 8, SHAPE).round())
    found = clips(shoot, [np.minimum(raw, ceiling) for raw in shoot.raws()])
    assert ((found > 14900) & (found < 14980)).all()


@pytest.mark.parametrize("evs", [(0,), (-3, 0)])
def test_wells_that_fill_at_levels_of_their_own(evs):
    shoot, rng = Shoot(SHAPE, evs=evs, sensor="high"), np.random.default_rng(0)
    raws = Shoot(SHAPE, evs=(0, 3, 6), sensor="high").raws()[-len(evs) :]
    found = clips(shoot, [np.minimum(raw, rng.normal(15200, 140, SHAPE).round()) for raw in raws])
    assert ((found > 14300) & (found < 14900)).all()


def test_the_greens_of_a_real_camera_fill_before_its_range_ends(shared):
    images = [tifffile.imread(path) for path in sorted((shared / "data" / "boreal").glob("*.tif"))[4:6]]
    shoot = Shoot(images[0].shape, scene=np.ones((8, 8, 3)), evs=(0, 1))
    red, first, second, _ = clips(shoot, images, black=[(0,) * 4] * 2, white=[(4095,) * 4] * 2)[1]
    assert red == 4095
    assert 3600 < min(first, second) <= max(first, second) < 3780


@pytest.mark.parametrize("level", [0.6, 0.85])
@pytest.mark.parametrize("noise", ["none", "low", "high"])
@pytest.mark.parametrize("evs", [(0,), (0, 0), (-2, 0, 2)])
@pytest.mark.parametrize("kind", ["flat", "patches", "ramp"])
def test_nothing_clips_in_a_frame_that_is_not_clipped(noise, evs, kind, level):
    scenes = {"flat": np.ones((8, 8)), "patches": np.kron([[1, 0.3], [0.05, 0.6]], np.ones((40, 40)))}
    scene = scenes.get(kind, np.tile(np.linspace(0, 1, SHAPE[1]), (8, 1)))[..., None].repeat(3, axis=2)
    shoot = Shoot(SHAPE, scene=level * scene / 2 ** np.ptp(evs), sensor=noise, evs=evs)
    assert (clips(shoot, shoot.raws()) == 16383).all()


def test_an_unstated_white_level_is_taken_from_the_values():
    shoot = Shoot(SHAPE)
    calibration, warnings = calibrated(shoot.raws(), frames_of(shoot, white=[()] * 3))
    assert calibration.models[0].clip == (16383,) * 4
    assert "--white" in warnings[0]
