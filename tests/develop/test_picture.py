from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.results import X_TRANS, displayed, linear, result_of, rough_scene, whole
from tilehdr.box import Box
from tilehdr.develop import brightness
from tilehdr.develop.blocks import blocks, in_order
from tilehdr.develop.colour import encode
from tilehdr.develop.look import Look
from tilehdr.develop.picture import DisplayPicture, LinearPicture, thumbnail
from tilehdr.develop.resize import Resized, shrink

SCENE = rough_scene(101, 157)


@given(
    colours=st.sampled_from(["GRBG", X_TRANS, "GMYC", "RGB", "Y"]),
    block=st.tuples(st.integers(30, 90), st.integers(40, 90)),
    orientation=st.integers(1, 8),
    wrap=st.booleans(),
    cells=st.sampled_from([5, 100, 10_000]),  # The fewest are made of smaller cells, as in an image of gigapixels.
)
def test_pixels_do_not_depend_on_the_blocks(colours, block, orientation, wrap, cells):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(brightness, "MAX_CELLS", cells)
        picture = DisplayPicture(result_of(SCENE, colours, wrap=wrap, orientation=orientation), Look())
    expected = whole(picture)
    for box in blocks(picture.shape, block):
        np.testing.assert_allclose(picture.render(box), expected[box.slices], atol=2e-4)


@pytest.mark.parametrize("colours", ["RGGB", X_TRANS, "RGB"])
def test_the_brightness_map_does_not_depend_on_its_blocks(monkeypatch, colours):
    radiance = result_of(SCENE, colours)
    expected = brightness.map_brightness(radiance, radiance.camera.neutral).stops
    monkeypatch.setattr(brightness, "TILE", 10)
    np.testing.assert_allclose(
        brightness.map_brightness(radiance, radiance.camera.neutral, 2).stops, expected, atol=1e-4
    )


def test_a_coarser_brightness_map_gives_nearly_the_same_picture(monkeypatch):
    radiance = result_of(rough_scene(256, 384))
    fine = encode(displayed(radiance, compression=0.6), np.uint8).astype(int)
    monkeypatch.setattr(brightness, "MAX_CELLS", 2000)
    assert np.abs(encode(displayed(radiance, compression=0.6), np.uint8) - fine).mean() < 4


@pytest.mark.parametrize(
    ("orientation", "turn"),
    [
        (2, np.fliplr),
        (3, lambda image: np.rot90(image, 2)),
        (4, np.flipud),
        (5, lambda image: image.swapaxes(0, 1)),
        (6, lambda image: np.rot90(image, -1)),
        (7, lambda image: np.rot90(image, 2).swapaxes(0, 1)),
        (8, np.rot90),
    ],
)
def test_orientation(orientation, turn):
    np.testing.assert_array_equal(linear(result_of(SCENE, orientation=orientation)), turn(linear(result_of(SCENE))))


@pytest.mark.parametrize("shape", [(1, 1), (7, 300), (29, 1333)])
def test_resizing_averages_areas_across_blocks(shape):
    picture = LinearPicture(result_of(np.random.default_rng(0).random((30, 2100, 3)), "RGB"), Look())
    expected = cv2.resize(whole(picture), shape[::-1], interpolation=cv2.INTER_AREA)
    for box in blocks(shape, (20, 170)):
        np.testing.assert_allclose(Resized(picture, shape).render(box), expected[box.slices], atol=2e-3)


@pytest.mark.parametrize("colours", ["GBRG", X_TRANS, "RGB", "Y"])
def test_shrinking_averages_each_plane(colours):
    radiance = result_of(SCENE[:72, :144], colours)
    planes = radiance.layout.split(radiance.pixels)
    expected = planes.reshape(len(planes), planes.shape[1] // 3, 3, -1, 3).mean(axis=(2, 4))
    np.testing.assert_allclose(radiance.layout.split(shrink(radiance, 48).pixels), expected, rtol=1e-5)


def test_a_thumbnail_looks_like_the_picture():
    radiance = result_of(cv2.resize(SCENE.clip(0, 8), (900, 600)))
    expected = encode(cv2.resize(displayed(radiance), (150, 100), interpolation=cv2.INTER_AREA), np.uint8)
    assert np.abs(thumbnail(radiance, Look(), 150).astype(int) - expected).mean() < 8


def test_the_result_is_left_as_it_was():
    radiance = result_of(SCENE)
    copy = radiance.pixels.copy()
    displayed(replace(radiance, wrap=True), white_balance="auto")
    np.testing.assert_array_equal(radiance.pixels, copy)


def test_threads_keep_the_order_and_stay_near_the_consumer():
    started = []
    for item, _ in in_order(started.append, list(range(50)), workers=2):
        assert item < len(started) <= item + 4


def test_a_box_of_ten_gigapixels_is_developed_from_its_own_surroundings():
    radiance = result_of(np.full((2, 2, 3), 0.25), "RGB")
    huge = replace(radiance, pixels=np.broadcast_to(radiance.pixels[0, 0], (70_000, 150_000, 3)))
    corner = LinearPicture(huge, Look()).render(Box(69_990, 149_990, 70_000, 150_000))
    np.testing.assert_allclose(corner, np.full((10, 10, 3), 0.25), rtol=1e-4)
