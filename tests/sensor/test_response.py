import numpy as np
import pytest

from tests.support.pictures import CURVES, codes, lights_of, shoot_pictures, srgb, stops_off
from tilehdr.readers.layer_colour import curve
from tilehdr.sensor.comparagram import compare_frames
from tilehdr.sensor.response import common_response, recover_response

SRGB = curve("srgb")[::257]


@pytest.fixture(scope="module")
def lights():
    """Hand-held, with moving subjects."""
    return lights_of(shoot_pictures((200, 300), shake=5, roll=0.3, speed=12))


def recovered(pictures, exposures):
    comparagrams, top = compare_frames([codes(picture) / 255 for picture in pictures])
    return recover_response(comparagrams, exposures, SRGB, top=top)


@pytest.mark.parametrize("name", ["shoulder", "contrast", "log"])
def test_a_curve_is_recovered_despite_motion(lights, name):
    response = recovered([CURVES[name](lights[index]) for index in (1, 2, 0)], (4, 16, 1))
    assert response.source == "recovered" and stops_off(response, name) < 0.08


@pytest.mark.parametrize(("shape", "evs", "seed"), [((120, 180), (0, 2), 1), ((300, 450), (0, 1, 2, 3, 5), 2)])
def test_the_curve_does_not_depend_on_the_scene(lights, shape, evs, seed):
    other = lights_of(shoot_pictures(shape, evs, seed=seed, shake=3))
    one = recovered([CURVES["shoulder"](light) for light in lights], (1, 4, 16))
    two = recovered([CURVES["shoulder"](light[::-1]) for light in other], np.exp2(evs))
    np.testing.assert_allclose(np.log2(np.divide(one.light[16:], two.light[16:])), 0, atol=0.12)


@pytest.mark.parametrize("missing", [(0, 0.45), (0.3, 0.6), (0.55, 1.0)])
def test_the_curve_is_finite_and_rising_where_codes_never_occur(lights, missing):
    pictures = np.array([CURVES["shoulder"](light) for light in lights])
    pictures[:, ((pictures[:2] > missing[0]) & (pictures[:2] <= missing[1])).any(axis=(0, 3))] = np.nan
    comparagrams, _ = compare_frames(list(pictures[:2]))
    light = np.array(recover_response(comparagrams, (1, 4), SRGB).light)
    assert comparagrams and np.isfinite(light).all() and (np.diff(light) > 0).all() and light[0] >= 0


def test_a_stated_curve_that_fits_is_kept(lights):
    response = recovered([srgb(light) for light in lights], (1, 4, 15.6))
    assert response.source == "stated"
    np.testing.assert_allclose(response.light, SRGB, rtol=1e-5)


@pytest.mark.parametrize("exposures", [None, (16, 4, 1)])
def test_without_credible_exposures_the_contrast_is_a_usual_one(lights, exposures):
    response = recovered([CURVES["shoulder"](light) for light in lights], exposures)
    assert response.source == "assumed" and stops_off(response, "shoulder") < 0.15


def test_one_wrong_exposure_does_not_bend_the_curve(lights):
    assert stops_off(recovered([CURVES["shoulder"](light) for light in lights], (1, 4, 64)), "shoulder") < 0.08


def test_frames_that_saturate_below_the_last_code_say_where(lights):
    light = np.array(recovered([0.85 * CURVES["contrast"](light) for light in lights], (1, 4, 16)).light)
    assert np.argmax(light) == pytest.approx(0.85 * 255, abs=1.5)


@pytest.mark.parametrize("pictures", [np.zeros((2, 40, 40)), np.ones((3, 40, 40, 3)), np.full((2, 8, 8), 0.5)])
def test_blank_frames_leave_the_stated_curve(pictures):
    assert recovered(pictures, (1, 4, 16)).source == "stated"


def test_a_series_takes_the_median_of_its_best_founded_curves(lights):
    shoulder, log, plain = (recovered(map(CURVES[name], lights), (1, 4, 16)) for name in ("shoulder", "log", "srgb"))
    assert common_response([plain, plain, log]) == log
    assert common_response([shoulder, log, shoulder]) == shoulder
