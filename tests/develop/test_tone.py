from dataclasses import replace

import cv2
import numpy as np
import OpenEXR
import pytest

from tests.support.results import CHART, chart_scene, displayed, grey_scene, patches, result_of, rough_scene, whole
from tilehdr.box import Box
from tilehdr.develop import laplacian
from tilehdr.develop.brightness import fine_level, map_level
from tilehdr.develop.colour import encode
from tilehdr.develop.curve import amplify, roll_off
from tilehdr.develop.look import Look
from tilehdr.develop.picture import DisplayPicture
from tilehdr.develop.tone import Tone
from tilehdr.serialise import from_plain, to_plain


def plain_halve(image):
    for _ in range(2):
        padded = np.pad(image, ((1, 2), (0, 0)), "edge")
        image = ((padded[:-3] + 3 * padded[1:-2] + 3 * padded[2:-1] + padded[3:]) / 8)[::2].T
    return image


def plain_double(image, shape):
    for size in shape:
        image = np.array([np.interp(np.arange(size) / 2 - 0.25, np.arange(len(line)), line) for line in image.T])
    return image


def plain_texture(image, levels):
    """The kernels' NumPy twin: a whole pyramid for each remapping, and a blend of their Laplacians."""

    def gaussian(level):
        pyramid = [level]
        for _ in range(levels):
            pyramid.append(plain_halve(pyramid[-1]))
        return pyramid

    edge, guides = laplacian.EDGE, gaussian(image)
    remapped = {centre: gaussian((image - centre).clip(-edge, edge)) for centre in np.arange(-10, 10) * edge}
    total = np.zeros_like(guides[-1])
    for level in reversed(range(levels)):
        shape = guides[level].shape
        total = plain_double(total, shape)
        for centre, pyramid in remapped.items():
            weight = np.maximum(1 - np.abs(guides[level] - centre) / edge, 0)
            total += weight * (pyramid[level] - plain_double(pyramid[level + 1], shape))
    return total


@pytest.mark.parametrize("shape", [(32, 48), (21, 37), (1, 9)])
def test_pyramid_kernels_match_their_twin(shape):
    image = np.random.default_rng(0).normal(0, 2, shape).astype(np.float32)
    np.testing.assert_allclose(laplacian.halve(image), plain_halve(image), atol=1e-5)
    np.testing.assert_allclose(laplacian.texture(image, 3), plain_texture(image, 3), atol=1e-4)


@pytest.mark.parametrize("peak", [1, 8])
def test_the_curve_matches_its_twin(peak):
    def curve(light):
        toe = light * (light + 0.45 * 0.18) / (light + 0.18) / 0.725
        over, white = np.maximum(toe - 0.35, 0) / (peak - 0.35), (0.18 * 2**4 / 0.725 - 0.35) / 0.65
        return np.minimum(np.minimum(toe, 0.35) + (peak - 0.35) * over * (1 + over / white**2) / (1 + over), peak)

    grey = np.geomspace(1e-4, 1e3, 500)[:, None].repeat(3, axis=1)
    np.testing.assert_allclose(roll_off(grey.astype(np.float32), 4, peak), curve(grey), rtol=1e-5)
    light = grey * np.random.default_rng(0).uniform(0, 1, grey.shape) ** 3
    low, high = light.min(axis=1, keepdims=True), light.max(axis=1, keepdims=True)
    top, excess = curve(high), np.maximum(high - curve(high), 0) ** 2
    bottom = np.maximum(curve(low), top * excess / (excess + (8 * peak) ** 2))
    place = (light**0.5 - low**0.5) / (high**0.5 - low**0.5)
    expected = (bottom**0.5 + place * (top**0.5 - bottom**0.5)) ** 2
    np.testing.assert_allclose(roll_off(light.astype(np.float32), 4, peak), expected, rtol=1e-4)


def test_amplifying_matches_its_twin():
    colours, (light, gains) = np.split(np.random.default_rng(0).normal(0, 2, (5, 9, 40)).astype(np.float32), [3])
    along = np.minimum(np.abs(light) / 2, 1)
    expected = (light + (colours - light) * along**2 * (3 - 2 * along)) * gains
    np.testing.assert_allclose(amplify(colours, light, gains, Box(1, 2, 8, 37), 1), expected[:, 1:8, 2:37], atol=1e-5)


@pytest.mark.parametrize("colour", [(0.28, 0.48, 1), (1, 0.3, 0.02), (0.1, 1, 0.4), (1, 0.05, 0.5), (1, 0, 0)])
def test_a_colour_brightens_to_white_without_turning(colour):
    def hsv(light):
        return cv2.cvtColor(encode(light, np.uint16).astype(np.float32) / 65535, cv2.COLOR_RGB2HSV)[0].T

    shown = roll_off((np.geomspace(0.02, 200, 60)[None, :, None] * colour).astype(np.float32), 4)
    (hue, saturation, _), (true_hue, _, _) = hsv(shown), hsv(shown.max(axis=2, keepdims=True) * colour)
    assert np.abs(hue - true_hue)[saturation > 0.01].max() < 3
    assert (np.diff(shown, axis=1) > -1e-4).all()
    assert shown[0, -1].min() > 0.99


def with_noise(scene, floor, left=0.5, black=0.0):
    """A result that keeps the share `left` of its noise, and whose black level is off by `black` noise floors."""
    radiance = result_of(scene)
    noise = np.random.default_rng(0).normal(black, left, radiance.shape)
    return replace(radiance, pixels=(radiance.pixels + floor * noise).astype(np.float32), noise_floor=floor)


@pytest.mark.parametrize("tone", ["local", "global"])
@pytest.mark.parametrize(("left", "black"), [(0.3, 0), (0.01, 0.2)])
def test_a_dark_frame_is_dark_and_neutral(tone, left, black):
    codes = encode(displayed(with_noise(np.zeros((96, 96, 3)), 1e-4, left, black), tone=tone), np.uint8)
    assert codes.mean() < 20
    assert np.percentile(np.ptp(codes, axis=2), 99) < 10


def test_noise_in_the_shadows_alone_does_not_darken_a_bright_picture():
    scene = grey_scene(np.where(np.arange(128) < 20, 0.05, 1) * np.ones((64, 1)))
    clean, noisy = (displayed(replace(result_of(scene), noise_floor=floor))[:, 64:].mean() for floor in (0, 0.002))
    assert noisy == pytest.approx(clean, rel=0.1)


def test_noise_around_a_lit_subject_stays_dark_and_costs_it_no_colour():
    scene = np.zeros((128, 256, 3))
    scene[64:, :128] = chart_scene()
    codes = encode(displayed(with_noise(scene, 1e-5)), np.uint8)
    assert codes[:48].mean() < 20
    unaware = encode(displayed(replace(with_noise(scene, 1e-5), noise_floor=0)), np.uint8)
    colourfulness, before = (np.ptp(patches(each[64:, :128])[0], axis=1) for each in (codes, unaware))
    assert (colourfulness >= before).all()


@pytest.mark.parametrize("tone", ["local", "global"])
@pytest.mark.parametrize("stops", [-4, 0, 4])
def test_a_grey_card_is_mid_grey_however_it_was_exposed(tone, stops):
    picture = displayed(result_of(grey_scene(np.full((40, 40), 0.18 * 2.0**stops))), tone=tone)
    np.testing.assert_allclose(picture, 0.18, rtol=0.01)


def test_gamma_shows_the_reference_frames_exposure():
    radiance = result_of(chart_scene(), baseline_exposure=-1)
    np.testing.assert_allclose(patches(displayed(radiance, tone="gamma", ev=2)), (2 * CHART).clip(0, 1), atol=4e-3)


def window_scene():
    """A room and a window eight stops brighter, with the same fine stripes in the lower half of both."""
    rows, columns = np.indices((128, 256))
    return result_of(grey_scene(np.where(columns < 131, 0.01, 2.56) * (1 + 0.1 * (rows > 64) * np.sin(rows))), "Y")


def contrast(picture):
    stripes = picture[80:120, 40, 1]
    return stripes.std() / stripes.mean()


def test_a_window_is_compressed_without_a_halo_and_texture_keeps_its_contrast():
    picture = displayed(window_scene())
    row = encode(picture, np.uint8)[20, :, 1].astype(int)
    assert 25 < row[0] < row[-1] < 250
    assert max(np.ptp(row[:131]), np.ptp(row[131:])) <= 4
    assert contrast(picture) == pytest.approx(contrast(displayed(window_scene(), compression=0, ev=1.2)), rel=0.1)


def test_the_controls_do_what_they_say():
    usual = displayed(window_scene())
    assert contrast(displayed(window_scene(), detail=2)) > 1.5 * contrast(usual)
    assert displayed(window_scene(), ev=1)[20, 20, 1] == pytest.approx(2.2 * usual[20, 20, 1], rel=0.1)
    assert displayed(window_scene(), compression=0.9)[20, 20, 1] > 2 * usual[20, 20, 1]
    assert contrast(displayed(window_scene(), tone="global", compression=0.5)) < 0.75 * contrast(usual)


def test_a_fixed_tone_keeps_a_patch_steady_while_the_scene_changes():
    scene = rough_scene(128, 192)
    first = DisplayPicture(result_of(scene), Look())
    scene[10:30, 160:180] = 8
    tone = from_plain(Tone, to_plain(first.tone))
    second = DisplayPicture(result_of(scene), Look(), neutral=first.neutral, tone=tone)
    before, after = (encode(whole(each), np.uint16)[90:120, 10:40].mean() for each in (first, second))
    assert after == pytest.approx(before, rel=0.005)


@pytest.mark.parametrize("width", [256, 301])
def test_a_full_turn_has_no_seam(width):
    scene = rough_scene(96, width)
    scene[32:64] = 0.1
    scene[:32, :40] *= 30

    def step_at_the_seam(wrap):
        row = displayed(result_of(scene, "RGB", wrap=wrap), compression=0.75)[48, :, 1]
        return abs(row[0] - row[-1]) / np.abs(np.diff(row)).max()

    assert step_at_the_seam(wrap=True) < 1 < 3 < step_at_the_seam(wrap=False)


def test_areas_without_data_are_black_and_do_not_steer_the_exposure():
    radiance = result_of(grey_scene(np.full((96, 200), 0.05)), "RGB")
    radiance.pixels[:, :120] = np.nan
    picture = displayed(radiance)
    assert not picture[:, :120].any()
    np.testing.assert_allclose(picture[:, 130:], 0.18, rtol=0.1)
    assert not displayed(replace(radiance, pixels=np.zeros((9, 9, 3), np.float32))).any()


@pytest.mark.parametrize("side", [100, 5_000, 32_000, 320_000])
def test_the_brightness_map_and_the_margin_of_a_block_stay_small(side):
    assert (side >> map_level((side, side))) ** 2 <= 1.1e6
    assert laplacian.reach(fine_level((side, side))) <= 32


@pytest.mark.parametrize("name", ["Desk", "GoldenGate", "MtTamWest", "StageEnvLatLong"])
def test_real_scenes_have_open_shadows_and_held_highlights(shared, name):
    with OpenEXR.File(str(shared / "data" / "scenes" / f"{name}.exr")) as file:
        scene = next(iter(file.channels().values())).pixels[::2, ::2, :3].astype(np.float32).clip(0)
    codes = encode(displayed(result_of(scene, brightness=float(scene.max()))), np.uint8).mean(axis=2)
    dark, middle, bright = np.percentile(codes, [5, 50, 98])
    assert 15 < dark < 60 < middle < 160 < bright < 250
