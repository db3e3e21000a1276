"""Evening out, seams and blending, on pictures whose geometry is known."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from tests.support.panoramas import SKY, blank, blended, unevenness
from tilehdr.box import Box
from tilehdr.simulate.panorama import PanoramaShoot, grid_poses
from tilehdr.simulate.score import match_scale, psnr_mu
from tilehdr.stitch.canvas import Canvas, canvas_for
from tilehdr.stitch.view import angle_between, rotation_of

SMALL = (180, 240)


def towards(yaw, pitch):
    return rotation_of(*np.radians([yaw, pitch, 0]))[:, 2]


def test_vignetting_and_exposure_are_evened_out():
    shoot = PanoramaShoot(grid_poses(3, 2, 35, 26), SMALL, vignetting=0.45)
    gains = [(1, 1, 1), (2.1, 2, 1.9), (0.6, 0.6, 0.6), (1.3, 1.4, 1.5), (0.8, 0.8, 0.8), (4, 4, 4)]
    light, shown, rays = blended(shoot, [shoot.seen(index) * np.float32(gain) for index, gain in enumerate(gains)])
    truth = shoot.truth(rays)
    assert unevenness(light, truth, shown, 25) < 0.02
    inside = cv2.erode(shown.astype(np.uint8), np.ones((5, 5), np.uint8)) > 0
    assert all(psnr_mu(match_scale(light[inside, c], truth[inside, c]), truth[inside, c]) > 45 for c in range(3))


def test_a_clear_sky_has_no_dark_patches():
    shoot = PanoramaShoot(grid_poses(3, 1, 35, 0), SMALL, vignetting=0.4, retouch=blank(-180, 180))
    light, shown, _ = blended(shoot)
    assert np.ptp(light[shown][:, 1]) < 0.02 * light[shown][:, 1].mean()


def test_glare_in_one_picture_leaves_no_step():
    shoot = PanoramaShoot(grid_poses(2, 1, 30, 0), SMALL, retouch=blank(-180, 180))
    pictures = [shoot.seen(0), shoot.seen(1)]
    pictures[1] *= 1 + 0.25 * np.sin(np.arange(SMALL[0], dtype=np.float32) / 25)[:, None, None]
    light, *_ = blended(shoot, pictures)
    assert np.abs(np.diff(np.log(light[30:-30, 20:-20, 1]), axis=1)).max() < 0.02


def test_the_poles_and_the_edge_of_a_sphere_are_seamless():
    poses = [(60.0 * step, 0, 0) for step in range(6)] + [(0, 90, 0), (20, -90, 0)]
    shoot = PanoramaShoot(poses, (220, 220), fov=115, retouch=blank(-180, 180))
    pictures = [shoot.seen(index) for index in range(len(poses))]
    # Brighter, and more so to one side, which no gain explains.
    pictures[6] *= np.linspace(1.05, 1.15, 220, dtype=np.float32)[:, None]
    light, shown, _ = blended(shoot, pictures)
    levels = np.log(light[..., 1] / SKY[1])
    assert shown.all() and light.shape[1] == 2 * light.shape[0]
    assert max(np.ptp(levels[0]), np.ptp(levels[-1]), np.abs(levels[:, 0] - levels[:, -1]).max()) < 0.004
    assert max(np.abs(np.diff(levels, axis=axis)).max() for axis in (0, 1)) < 0.006


@pytest.mark.parametrize("misfit", [0, 0.4])
def test_the_sun_on_a_seam_has_no_halo_and_nothing_is_negative(misfit):
    def sun(rays, light, position):
        light[:] = SKY
        light[angle_between(rays, towards(misfit * position, 0)) < np.radians(3)] = 1e5
        return light

    light, shown, rays = blended(PanoramaShoot(grid_poses(2, 1, 30, 0), SMALL, retouch=sun))
    sky = light[shown & (angle_between(rays, towards(0, 0)) > np.radians(4.2))][:, 1]
    assert np.isfinite(light).all() and light[shown][:, 1].min() > 0.97 * sky.mean()
    assert np.ptp(sky) < 0.03 * sky.mean() and light.max() > 1e6 * sky.mean()


@pytest.mark.parametrize("places", [(0, 99), (-4, 4), (4, -4), (-1, 1), (-9, 99), (-5, 99, 3, 99)])
def test_a_walker_is_whole_and_once_or_absent(places):
    def walker(rays, light, position):
        light[angle_between(rays, towards(places[position], 0)) < np.radians(2.5)] = (50, 0.001, 0.001)
        return light

    light, _, rays = blended(PanoramaShoot(grid_poses(2, len(places) // 2, 28, 22), SMALL, retouch=walker))
    share = light[..., 0] / 50
    area = share[share > 0.02].sum() / (angle_between(rays, towards(0, 0)) < np.radians(2.5)).sum()
    assert area == 0 or area == pytest.approx(1, abs=0.1)
    assert ((share > 0.02) & (share < 0.8)).sum() < 130  # its outline


def test_what_one_picture_clips_comes_from_the_other():
    def lamp(rays, light, position):
        light[angle_between(rays, towards(-4, 0)) < np.radians(2.5)] = 3
        return light

    shoot = PanoramaShoot(grid_poses(2, 1, 28, 0), SMALL, retouch=lamp)
    light, _, rays = blended(shoot, [shoot.seen(0).clip(0, 1), shoot.seen(1)], clipped_at=1)
    assert light[angle_between(rays, towards(-4, 0)) < np.radians(2)] == pytest.approx(3, rel=0.1)


def test_masks_hide_and_show():
    def spot(rays, light, position):
        light[angle_between(rays, towards(0, 0)) < np.radians(2)] = (1, 0, 0) if position else (0, 0, 1)
        return light

    shoot = PanoramaShoot(grid_poses(2, 1, 28, 0), SMALL, retouch=spot)
    square = np.array([towards(yaw, pitch) for yaw, pitch in ((-4, -4), (4, -4), (4, 4), (-4, 4))])
    for masked in (0, 1):
        for kind, shows in (("included", masked), ("excluded", 1 - masked)):
            views = shoot.views
            views[masked] = replace(views[masked], **{kind: (views[masked].pixels(square),)})
            light, _, rays = blended(shoot, views=views)
            assert light[angle_between(rays, towards(0, 0)) < 0.02].sum(axis=0).argmax() == (2, 0)[shows]
    both = [replace(view, excluded=(view.pixels(square),)) for view in shoot.views]
    _, shown, rays = blended(shoot, views=both)
    apart = angle_between(rays, towards(0, 0))
    assert not shown[apart < np.radians(3.7)].any() and shown[(apart > np.radians(6)) & (apart < np.radians(15))].all()


def test_a_canvas_may_be_wider_than_opencv_can_warp():
    shoot = PanoramaShoot([(-178.5, 0, 0), (178.5, 0, 0)], (60, 400), fov=400 / 33000 * 360, barrel=0, vignetting=0)
    canvas = Canvas("equirectangular", (16500, 33000), 360, Box(8240, 0, 8260, 33000))
    light, shown, rays = blended(shoot, canvas=canvas)
    assert light.shape == (20, 33000, 3) and shown[:, :330].all() and shown[:, -330:].all() and shown.mean() < 0.021
    ends = np.r_[:330, -330:0]
    assert psnr_mu(light[:, ends], shoot.truth(rays[:, ends])) > 45


@pytest.mark.parametrize("projection", ["rectilinear", "cylindrical", "equirectangular"])
def test_a_canvas_has_the_pictures_resolution_and_is_cut_to_them(projection):
    shoot = PanoramaShoot(grid_poses(2, 1, 30, 0), SMALL, barrel=0)
    canvas = canvas_for(shoot.views, projection)
    _, shown, rays = blended(shoot, canvas=canvas)
    assert canvas.focal == pytest.approx(shoot.lens.focal, rel=0.002)
    assert all(edge.any() for edge in (shown[:2], shown[-2:], shown[:, :2], shown[:, -2:]))
    depth = np.fmax(*(view.depth(view.pixels(rays)) for view in shoot.views))
    assert shown[depth > 0.1].all() and not shown[depth < -0.1].any()
