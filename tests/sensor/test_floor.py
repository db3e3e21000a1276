from dataclasses import replace

import numpy as np
import pytest

from tests.support.sensor_models import calibrated, frames_of, true_response
from tilehdr.sensor.floor import restore_floor
from tilehdr.simulate.camera import Sensor
from tilehdr.simulate.shoot import Shoot


@pytest.fixture(scope="module", params=[0, 512])
def floored(request):
    shoot = Shoot((256, 384), sensor=Sensor(4, 20, black=request.param))
    images = [np.maximum(raw, request.param) for raw in shoot.raws()]
    return shoot.sensor, calibrated(images, frames_of(shoot))[0].models


def test_the_floor_is_found_and_misleads_nothing(floored):
    sensor, models = floored
    assert models[0].floor == sensor.black
    assert models[0].black == (sensor.black,) * 4
    assert [model.exposure for model in models] == [1, 8, 64]
    assert models[0].read_variance[0] ** 0.5 == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize("level", [0, 5, 20, 60])
def test_restoring_it_makes_dark_means_true(floored, level):
    sensor, models = floored
    raw = sensor.expose(np.full((4, 128, 128), level / (sensor.white - sensor.black)), np.random.default_rng(0))
    planes = np.maximum(raw, sensor.black).astype(np.float32)
    restore_floor(planes, models[0])
    assert planes.mean() - sensor.black == pytest.approx(level, abs=0.8)  # 8 too high at level 0 otherwise


@pytest.mark.parametrize(("level", "expected"), [(0, 0), (1, 1), (-3, -0.8)])
def test_a_quiet_sensor_is_restored_truly_but_never_far_below_black(level, expected):
    model = replace(true_response(Sensor(0, 2)), floor=512)
    planes = np.random.default_rng(0).normal(512 + level, 2, (4, 128, 128)).round().clip(512).astype(np.float32)
    restore_floor(planes, model)
    assert planes.mean() - 512 == pytest.approx(expected, abs=0.08)


@pytest.mark.parametrize("noise", ["none", "high"])
def test_a_sensor_with_room_below_black_has_none(noise):
    shoot = Shoot((96, 96), sensor=noise)
    assert calibrated(shoot.raws(), frames_of(shoot))[0].models[0].floor is None
