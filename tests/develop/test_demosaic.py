import cv2
import numpy as np
import pytest

from tests.support.results import CHART, LAYOUTS, X_TRANS, chart_scene, grey_scene, linear, patches, result_of
from tilehdr.develop.bayer import interpolate_bayer
from tilehdr.develop.demosaic import KNEE, _pedestal, demosaic, site_masks
from tilehdr.sensor.layout import BAYER_PATTERNS, Layout


def plain_bayer(mosaic, pattern):
    """The kernels' NumPy twin."""

    def at(image, down, right):
        return np.roll(image, (-down, -right), (0, 1))

    def along_rows(image, is_green):
        other = (at(image, 0, -1) + at(image, 0, 1)) / 2 - (at(image, 0, -2) + 2 * image + at(image, 0, 2)) / 4
        difference = np.where(is_green, -other, other)
        slope = np.abs(at(difference, 0, 1) - at(difference, 0, -1))
        trust = 1 / (1e-4 + sum((2 - abs(y)) * at(slope, y, x) for y in (-1, 0, 1) for x in range(-2, 3)))
        return [((difference + at(difference, 0, side)) / 2, at(trust, 0, 2 * side)) for side in (-1, 1)]

    colour = np.tile(np.array(list(pattern)).reshape(2, 2), np.array(mosaic.shape) // 2)
    is_green = colour == "G"
    sides = along_rows(mosaic, is_green) + [(a.T, b.T) for a, b in along_rows(mosaic.T, is_green.T)]
    differences, trusts = np.moveaxis(np.array(sides), 1, 0)
    own = np.average(differences, axis=0, weights=trusts**2)
    signs = [(y, x) for y in (-1, 1) for x in (-1, 1)]
    opposite = sum(10 * at(own, y, x) - at(own, 3 * y, x) - at(own, y, 3 * x) for y, x in signs) / 32
    green = np.where(is_green, mosaic, mosaic + own)

    def plane(name):
        known = np.where(colour == name, own, opposite)
        around = [at(known, 0, -1), at(known, 0, 1), at(known, -1, 0), at(known, 1, 0)]
        return green - np.where(is_green, np.average(around, axis=0, weights=trusts), known)

    return np.stack([plane("R"), green, plane("B")])


@pytest.mark.parametrize("pattern", BAYER_PATTERNS)
def test_kernels_match_their_twin(pattern):
    mosaic = np.random.default_rng(0).random((40, 46), np.float32)
    inner = np.s_[:, 12:-12, 12:-12]
    np.testing.assert_allclose(
        interpolate_bayer(mosaic, pattern)[inner], plain_bayer(mosaic, pattern)[inner], atol=1e-5
    )


@pytest.mark.parametrize("colours", LAYOUTS)
def test_every_layout_gives_the_chart_its_colours(colours):
    np.testing.assert_allclose(patches(linear(result_of(chart_scene(), colours))), CHART, atol=2e-3)


def test_the_logarithm_around_the_interpolation_matches_its_twin():
    mosaic = np.random.default_rng(0).normal(0.01, 0.02, (40, 50)).astype(np.float32)
    knee, around = 0.003, np.ones((3, 3))
    raised = mosaic + (pedestal := _pedestal(mosaic))
    levels = np.sign(raised) * np.log1p(np.abs(raised) / np.float32(knee))
    colours = plain_bayer(levels, "GRBG").clip(cv2.erode(levels, around), cv2.dilate(levels, around))
    plain, inner = np.sign(colours) * np.expm1(np.abs(colours)) * knee - pedestal, np.s_[:, 12:-12, 12:-12]
    np.testing.assert_allclose(demosaic(mosaic, Layout("GRBG"), "RGB", knee)[inner], plain[inner], atol=1e-5)


def test_a_monochrome_sensor_gives_grey():
    picture = linear(result_of(grey_scene(np.full((8, 8), 0.3)), "Y"))
    np.testing.assert_allclose(picture, np.full((8, 8, 3), 0.3), rtol=1e-5)


@pytest.mark.parametrize("colours", LAYOUTS)
@pytest.mark.parametrize("shape", [(6, 7), (23, 31)])
def test_edges_keep_their_colour_at_any_size(colours, shape):
    scene = np.broadcast_to(CHART[1, 0], (*shape, 3))
    np.testing.assert_allclose(linear(result_of(scene, colours)), scene, atol=2e-3)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("start", [20, 21])
def test_a_ten_stop_edge_has_no_zipper_and_no_ring(turn, start):
    scene = grey_scene(turn(np.where(np.indices((48, 48))[1] < start, 0.01, 10)))
    np.testing.assert_allclose(linear(result_of(scene)), scene, rtol=0.02)


@pytest.mark.parametrize("colours", ["RGGB", X_TRANS])
@pytest.mark.parametrize("colour", [(0.2, 0.006, 0.002), (0.005, 0.02, 0.3)])
def test_a_pure_colour_does_not_multiply_the_noise_of_its_weak_channels(colours, colour):
    layout, sigma = Layout(colours), 0.002
    clean = np.einsum("cyx,c->yx", site_masks(layout, "RGB", (96, 96)), colour)
    noisy = np.random.default_rng(0).normal(clean, sigma).astype(np.float32)
    errors = np.moveaxis(demosaic(noisy, layout, "RGB", KNEE), 0, 2)[20:-20, 20:-20] - colour
    assert np.sqrt(np.square(errors).mean()) < 3 * sigma


def test_noise_around_black_stays_black_on_average():
    radiance = result_of(np.zeros((200, 200, 3)))
    radiance.pixels[:] = np.random.default_rng(0).normal(0, 1e-4, radiance.shape)
    picture = linear(radiance)
    assert np.abs(picture.mean(axis=(0, 1))).max() < 0.03 * picture.std()
