"""Cards of every usual shape are placed right, and what cannot be placed is named."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest

from tests.support.panoramas import angle_error, blank, greys, placed, tilt
from tilehdr import InputError
from tilehdr.simulate.panorama import PanoramaShoot, grid_poses
from tilehdr.stitch.canvas import refuse_absurd
from tilehdr.stitch.matching import detect, likely_pairs
from tilehdr.stitch.view import angle_between, bearings, overlapping

SMALL, UPRIGHT = (180, 240), (240, 180)
ring = [(45.0 * step + 1.5 * (-1) ** step, step % 3 - 1.0, 0.3 * (step % 2)) for step in range(8)]
sphere = [(60.0 * step, pitch, 0.0) for pitch in (25.0, -25.0) for step in range(6)] + [(10, 90, 0), (70, -88, 0)]


def shoot(poses, shape=SMALL, **options):
    return PanoramaShoot(poses, shape, **options)


@cache
def three_by_three():
    return (own := shoot(grid_poses(3, 3, 35, 26))), greys(own)


def stranger(shape=SMALL):
    return greys(shoot([(0, -20, 0)], shape, seed=7))[0]


@pytest.mark.parametrize(
    ("own", "projection"),
    [
        pytest.param(shoot(grid_poses(2, 1, 32, 0)), "rectilinear", id="two"),
        pytest.param(shoot(grid_poses(4, 1, 35, 0)), "cylindrical", id="row"),
        pytest.param(shoot(grid_poses(1, 4, 0, 26)), "equirectangular", id="column"),
        pytest.param(shoot(grid_poses(4, 1, 26, 0), UPRIGHT, fov=38), "cylindrical", id="portrait"),
        pytest.param(shoot(grid_poses(3, 1, 60, 0), fov=105, barrel=-0.03), "equirectangular", id="wide lens"),
        pytest.param(shoot(ring, fov=65), "equirectangular", id="circle"),
        pytest.param(shoot(sphere, fov=100), "equirectangular", id="sphere"),
    ],
)
def test_a_card_is_placed_without_exif(own, projection):
    found = placed(greys(own))
    assert not found.left_out and not found.from_grid and found.canvas.projection == projection
    assert angle_error(found.views, own.views) < (1 if found.canvas.wraps else 0.012 * own.shape[1])
    assert max(overlap.error for overlap in found.overlaps) < 0.5
    assert tilt(found.views, own.views) < 3
    assert found.canvas.wraps == (own.poses in (ring, sphere))
    assert (found.canvas.shape == found.canvas.whole) or own.poses is not sphere


def test_a_long_lens_leaves_the_focal_length_open_but_the_pictures_meet():
    own = shoot(grid_poses(3, 2, 2.1, 1.4), fov=3)
    found = placed(greys(own))
    apart, true = (angle_between(each[0].axis, each[5].axis) * each[0].lens.focal for each in (found.views, own.views))
    assert apart == pytest.approx(true, rel=0.01) and max(overlap.error for overlap in found.overlaps) < 0.5
    assert found.canvas.projection == "rectilinear" and len(found.overlaps) >= 7


def test_dust_on_the_sensor_links_nothing():
    own, rng = shoot(grid_poses(3, 3, 35, 26), retouch=blank(-180, 180, 4)), np.random.default_rng(0)
    dust = cv2.GaussianBlur(np.float32(rng.random(SMALL) < 0.002), (0, 0), 1.5)
    found = placed([grey * (1 - 3 * dust) for grey in greys(own)])
    assert found.from_grid == ("0", "1", "2") and angle_error(found.views, own.views) < 0.07 * SMALL[1]


def test_any_order_will_do():
    (own, pictures), order = three_by_three(), [4, 8, 0, 6, 2, 7, 3, 1, 5]
    found = placed([pictures[index] for index in order])
    assert angle_error(found.views, [own.views[index] for index in order]) < 1


def test_a_panorama_that_looks_up_stays_level():
    own = shoot([(yaw, 30.0, 0.0) for yaw in (-60, -20, 20, 60)], fov=60)
    assert tilt(placed(greys(own)).views, own.views) < 1


@pytest.mark.parametrize(("orientation", "roll"), [(6, 90), (8, -90), (3, 180)])
def test_the_exif_orientation_says_which_way_is_up(orientation, roll):
    own = shoot([(yaw, 0.0, roll) for yaw in (-26, 0, 26)])
    assert tilt(placed(greys(own), orientations=[orientation] * 3).views, own.views) < 1


def test_a_circle_of_pictures_on_their_sides_is_no_column():
    own = shoot([(yaw, pitch, 90.0) for yaw, pitch, _ in ring], fov=80)
    assert tilt(placed(greys(own)).views, own.views) < 3


def test_a_wrong_focal_length_in_exif_is_overruled():
    own, pictures = three_by_three()
    assert placed(pictures, FocalLengthIn35mmFilm=70).views[0].lens.focal == pytest.approx(own.lens.focal, rel=0.01)


def test_a_zoom_between_pictures_is_found():
    own = shoot(grid_poses(3, 1, 28, 0))
    pictures = greys(own)
    pictures[0] = greys(replace(own, fov=55, retouch=lambda rays, light, position: own.truth(rays)))[0]
    found = placed(pictures)
    assert max(overlap.error for overlap in found.overlaps) < 0.5
    assert found.views[0].lens.focal / found.views[1].lens.focal == pytest.approx(0.896, abs=0.02)


@pytest.mark.parametrize(
    ("order", "sky", "guessed"),
    [
        pytest.param(range(9), (-27, 27, -21, 21), [4], id="middle"),
        pytest.param(range(9), (-70, -6, 3, 90), [0], id="first"),
        pytest.param([0, 1, 2, 5, 4, 3, 6, 7, 8], (-180, 180, 4, 90), [0, 1, 2], id="a row, serpentine"),
        pytest.param([0, 3, 6, 1, 4, 7, 2, 5, 8], (6, 70, 3, 90), [2], id="by columns"),
        pytest.param([4, 8, 0, 6, 2, 7, 3, 1, 5], (-27, 27, -21, 21), [4], id="in no order"),
    ],
)
def test_blank_sky_is_placed_from_the_grid_and_reported(order, sky, guessed):
    poses = grid_poses(3, 3, 35, 26)
    own = shoot([poses[index] for index in order], retouch=blank(*sky))
    found = placed(greys(own))
    assert not found.left_out and {str(list(order).index(index)) for index in guessed} <= set(found.from_grid)
    assert angle_error(found.views, own.views) < 0.07 * SMALL[1]


def test_a_blank_position_joins_the_two_halves_of_a_row():
    own = shoot(grid_poses(6, 1, 35, 0), retouch=blank(-8, 43))
    found = placed(greys(own))
    assert {"4", "5"} <= set(found.from_grid) and angle_error(found.views, own.views) < 0.07 * SMALL[1]


def test_a_blank_zenith_is_placed():
    own = shoot(sphere[:-1], fov=100, retouch=blank(-180, 180, 32))
    found = placed(greys(own))
    assert found.from_grid == ("12",) and np.degrees(bearings(found.views[12].axis)[1]) > 85


@pytest.mark.parametrize(("at", "shape"), [(0, SMALL), (2, SMALL), (4, SMALL), (4, (150, 200))])
def test_a_stranger_is_left_out_by_name(at, shape):
    own = shoot(grid_poses(4, 1, 35, 0))
    pictures = greys(own)
    found = placed([*pictures[:at], stranger(shape), *pictures[at:]])
    assert found.left_out == (str(at),) and not found.from_grid and len(found.views) == 4


def test_a_frame_with_the_lens_cap_on_is_not_taken_for_sky():
    pictures = greys(shoot(grid_poses(3, 1, 35, 0)))
    dark = np.random.default_rng(0).normal(0, 1e-4, SMALL).astype(np.float32)
    assert placed([*pictures, dark]).left_out == ("3",)


def test_two_panoramas_on_one_card_are_refused_with_their_names():
    first, second = (greys(shoot(grid_poses(3, 1, 35, 0), seed=seed)) for seed in (0, 5))
    with pytest.raises(InputError, match=r"do not connect(.|\n)*0, 1, 2\n  3, 4, 5"):
        placed(first + second)


@pytest.mark.parametrize("own_detail", [0, 1, 4])
@pytest.mark.parametrize("period", [7, 11.5, 16])
def test_identical_windows_give_the_true_order_or_a_refusal(period, own_detail):
    def windows(rays, light, position):
        across, up = np.degrees(bearings(rays)) / period % 1
        panes = (np.abs(across - 0.5) < 0.3) & (np.abs(up - 0.5) < 0.35) & (np.abs(across - 0.45) > 0.04)
        wall = 0.05 * (light / light.mean(axis=(0, 1))) ** (0.3 * own_detail)
        return wall * np.where(panes, np.float32(0.2), np.float32(1))[..., None]

    own = shoot(grid_poses(4, 1, 33, 0), retouch=windows)
    try:
        found = placed(greys(own))
    except InputError as error:
        assert "do not connect" in str(error) and own_detail < 4
    else:
        assert not found.left_out and angle_error(found.views, own.views) < 0.07 * SMALL[1]


def test_a_circle_closes_though_its_last_overlap_is_blank():
    own = shoot(ring, fov=60, retouch=blank(-35, -10))
    found = placed(greys(own))
    assert (0, 7) not in [(each.first, each.second) for each in found.overlaps]
    assert found.canvas.wraps and found.canvas.span == 360
    assert np.degrees(angle_between(found.views[0].axis, found.views[7].axis)) == pytest.approx(48, abs=4)


def test_two_small_pictures_that_hardly_overlap_get_a_sane_canvas():
    found = placed(greys(shoot([(-20, 0, 0), (21, 0, 0)])))
    assert np.prod(found.canvas.shape) < 4 * np.prod(SMALL)


def test_a_canvas_that_cannot_show_the_views_or_is_absurd_is_refused():
    pictures = greys(shoot(grid_poses(4, 1, 45, 0), fov=65))
    with pytest.raises(InputError, match="rectilinear canvas cannot show"):
        placed(pictures, "rectilinear")
    found = placed(pictures)
    with pytest.raises(InputError, match="times what the positions hold"):
        refuse_absurd(found.canvas.scaled(40), found.views, "")


def test_the_pairs_to_match_grow_as_the_positions_and_hold_the_neighbours():
    poses = grid_poses(7, 5, 14, 10)
    own = shoot([poses[index] for index in np.random.default_rng(0).permutation(35)], (120, 160), fov=20)
    pairs = likely_pairs([detect(grey, 1, grey.shape) for grey in greys(own)])
    neighbours = overlapping(own.views, 0.2).keys()
    assert len(pairs) <= 7 * 35 and len(neighbours & pairs) > 0.9 * len(neighbours)
