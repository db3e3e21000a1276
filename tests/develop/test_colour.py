import numpy as np
import pytest

from tests.support.results import (
    CHART,
    LAYOUTS,
    SRGB_TO_XYZ,
    chart_scene,
    displayed,
    grey_scene,
    linear,
    patches,
    result_of,
)
from tilehdr import InputError
from tilehdr.develop.colour import encode
from tilehdr.develop.look import Look

# The published first rows of the matrices from linear sRGB.
RED_ROWS = {
    "p3": (0.8225, 0.1775, 0),
    "rec2020": (0.6274, 0.3293, 0.0433),
    "acescg": (0.6131, 0.3395, 0.0474),
    "aces2065": (0.4397, 0.3830, 0.1773),
}


@pytest.mark.parametrize("space", RED_ROWS)
def test_colour_spaces(space):
    colours = patches(linear(result_of(chart_scene()), colour_space=space))
    np.testing.assert_allclose(colours[..., 0], CHART @ RED_ROWS[space], atol=1e-3)
    np.testing.assert_allclose(colours[1, 1:], CHART[1, 1:], atol=1e-3)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_encoding_matches_the_srgb_formula(dtype):
    light = np.concatenate([np.geomspace(1e-6, 1, 5000), [-1, 0, 7, np.nan]]).astype(np.float32)
    kept = np.nan_to_num(light).clip(0, 1).astype(float)
    coded = np.where(kept <= 0.0031308, 12.92 * kept, 1.055 * kept ** (1 / 2.4) - 0.055)
    np.testing.assert_allclose(
        encode(light, dtype), coded * np.iinfo(dtype).max, atol=0.51 if dtype is np.uint8 else 1.3
    )


def test_half_floats_stay_finite():
    assert encode(np.float32([1e6, -1e6]), np.float16).tolist() == [65504, -65504]


def tungsten_chart(**camera):
    """The chart under illuminant A, from a camera whose balance was set for daylight."""
    white = np.linalg.solve(SRGB_TO_XYZ, (1.0985, 1, 0.3558))
    return result_of(chart_scene() * white / 2, **camera)


@pytest.mark.parametrize(
    ("balance", "camera"),
    [("2856K", {}), ("auto", {}), ("camera", {"neutral": None}), ("camera", {"neutral": None, "xyz_to_camera": None})],
)
def test_greys_are_grey_under_tungsten_light(balance, camera):
    greys = patches(linear(tungsten_chart(**camera), white_balance=balance))[1, 1:]
    np.testing.assert_allclose(greys / greys[:, 1:2], 1, atol=0.02)


def test_as_shot_keeps_the_cast_and_multipliers_replace_it():
    red, _, blue = patches(linear(tungsten_chart()))[1, 1]
    assert red > 4 * blue
    wrong = result_of(chart_scene(), neutral=(1, 1, 1))
    np.testing.assert_allclose(patches(linear(wrong, white_balance="2,1,1.408")), CHART, atol=2e-3)


@pytest.mark.parametrize("matrix", [{}, {"xyz_to_camera": None}])
def test_a_lawn_stays_green_under_automatic_balance(matrix):
    scene = np.tile((0.1, 0.2, 0.02), (100, 100, 1))
    scene[:20, :20] = 0.3
    picture = linear(result_of(scene, neutral=None, **matrix))
    np.testing.assert_allclose(picture[8, 8], 0.3, rtol=0.02)
    assert picture[60, 60, 1] > 2 * picture[60, 60, 2]


def test_developed_layers_keep_their_balance():
    radiance = result_of(chart_scene(), "RGB", neutral=None, xyz_to_camera=None)
    np.testing.assert_allclose(linear(radiance), radiance.pixels * radiance.brightness, atol=1e-5)


def test_multipliers_need_three_colours():
    with pytest.raises(InputError, match="colours are GMYC"):
        linear(result_of(chart_scene(), "GMYC"), white_balance="2,1,1.5")


@pytest.mark.parametrize("colours", LAYOUTS)
@pytest.mark.parametrize("tone", ["local", "global", "gamma"])
def test_what_every_frame_clips_is_white_up_to_its_rim(colours, tone):
    distance = np.hypot(*np.indices((96, 96)) - 48)
    picture = displayed(result_of(grey_scene(np.where(distance < 14, 1600, 0.2)), colours), tone=tone)
    assert picture[distance < 12].min() > 0.9
    assert np.ptp(picture[distance < 14], axis=1).max() < 0.01


def test_a_glow_stays_neutral_as_its_channels_clip_one_by_one():
    picture = linear(result_of(grey_scene(np.tile(np.geomspace(4, 100, 400), (24, 1)))))[12]
    assert (np.ptp(picture, axis=1) / picture.max(axis=1)).max() < 0.25
    assert np.diff(np.log2(picture.mean(axis=1))).min() > -0.03


@pytest.mark.parametrize(
    "option",
    [
        {"white_balance": "warm"},
        {"white_balance": "100K"},
        {"white_balance": "2,0,1"},
        {"white_balance": "2,inf,1"},
        {"white_balance": "1e-40,1,1"},
        {"colour_space": "cmyk"},
        {"ev": float("nan")},
        {"compression": 1.5},
        {"quality": 0},
        {"max_side": 10.5},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=f"{next(iter(option))} cannot be"):
        Look(**option)


@pytest.mark.parametrize(("given", "text"), [((2, 1, 1.5), "2,1,1.5"), (5200, "5200"), (None, "camera")])
def test_a_script_may_give_the_white_balance_as_numbers(given, text):
    assert Look(white_balance=given) == Look(white_balance=text)


def test_a_sunset_fades_to_white_without_a_contour_but_linear_light_keeps_its_colour():
    scene = np.tile(np.geomspace(2, 60, 400), (24, 1))[..., None] * (3, 0.8, 0.2)
    radiance = result_of(scene)
    assert np.abs(np.diff(displayed(radiance, ev=-1)[12], axis=0)).max() < 0.06
    unclipped = np.flatnonzero(radiance.pixels.max(axis=0) > 0.9)[0] - 4
    np.testing.assert_allclose(linear(radiance)[12, 4:unclipped], scene[12, 4:unclipped], rtol=0.01)
