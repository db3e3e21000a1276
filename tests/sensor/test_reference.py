import cv2
import numpy as np
import pytest

from tests.support.sensor_models import survey, true_response
from tilehdr.errors import InputError
from tilehdr.sensor.reference import choose_reference
from tilehdr.simulate.landscape import landscape
from tilehdr.simulate.shoot import Shoot


def choose(shoot, choice, blurred=()):
    rng, layout = np.random.default_rng(0), shoot.sensor.layout
    images = []
    for index, exposure in enumerate(shoot.exposures):
        planes = layout.split(shoot.truth(index))
        planes = np.stack([cv2.blur(plane, (3, 3)) for plane in planes]) if index in blurred else planes
        images.append(shoot.sensor.expose(layout.join(planes) * exposure, rng))
    samples, overviews = survey(images, layout)
    return choose_reference([true_response(shoot.sensor, own) for own in shoot.exposures], overviews, samples, choice)


@pytest.mark.parametrize(
    ("evs", "middle"), [((0,), 0), ((0, 2), 1), ((0, -2, 2), 0), ((0, 0, 0), 1), ((3, 1, 0, 4, 2), 4)]
)
def test_the_default_is_the_middle_exposure(evs, middle):
    assert choose(Shoot((16, 16), evs=evs), None) == middle


def test_a_frame_can_be_named():
    assert choose(Shoot((16, 16)), 2) == 2
    with pytest.raises(InputError, match="from 0 to 2"):
        choose(Shoot((16, 16)), 3)


@pytest.mark.parametrize(("blurred", "expected"), [((), 1), ((1, 2), 0), ((0, 1), 2)])
def test_auto_avoids_blur(blurred, expected):
    shoot = Shoot((256, 384), evs=(-1, 0, 1), shake=3, speed=5)
    assert choose(shoot, "auto", blurred) == expected


def test_auto_avoids_clipping():
    assert choose(Shoot(scene=landscape((128, 192)) * 4), "auto") == 0


def test_auto_copes_with_a_tiny_image():
    assert choose(Shoot((8, 8), evs=(0, 0, 0), scene=np.full((8, 8, 3), 0.1)), "auto") == 1
