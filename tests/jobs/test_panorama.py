"""`tilehdr panorama` from the card to the files: its results, its refusals, and the ways in which it can be run."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import cv2
import distributed
import numpy as np
import pytest
import tifffile
from PIL import Image

import tilehdr
from tests.support.browser import opened
from tests.support.jobs import Stop, at, chunk_times, command, command_json, light_in, stop, the_store
from tests.support.panoramas import rays_of, read_exr, true_project, unevenness, write_jpegs
from tilehdr.develop.colour import encode
from tilehdr.simulate.panorama import PanoramaShoot, grid_poses
from tilehdr.simulate.score import match_scale, psnr_mu
from tilehdr.stitch.view import angle_between

SHOOT = PanoramaShoot(grid_poses(3, 1, 35, 0), (180, 240))
# Two small pictures, on either side of a border between the parts of a canvas.
STRIP = PanoramaShoot(grid_poses(2, 1, 8, 0), (100, 140), fov=12, evs=(0,))


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    SHOOT.write(folder := tmp_path_factory.mktemp("panorama") / "card")
    return folder


@pytest.fixture(scope="module")
def stitched(card):
    """The summary of a run with no project, whose outputs lie beside the card."""
    outputs = [word for name in ("a.exr", "a.jpg", "a.dng") for word in ("-o", card.parent / name)]
    extras = ("--save-project", card.parent / "hugin/a.pto", "--report", card.parent / "a.html")
    return command_json("panorama", card, *outputs, *extras, "--projection", "equirectangular")


@pytest.fixture(scope="module")
def strip(tmp_path_factory):
    """The arguments of a job with three parts to blend, and what an unbroken run of it gives."""
    folder = tmp_path_factory.mktemp("strip")
    STRIP.write(folder / "card")
    project = true_project(STRIP, folder / "a.pto", crop=(1000, 0, 1100, 4180))
    tilehdr.panorama(folder / "card", folder / "a.zarr", project=project, workers=1)
    return str(folder / "card"), str(project), light_in(folder / "a.zarr")


def test_with_the_true_geometry_the_light_is_the_scene_s(card, tmp_path):
    project = true_project(SHOOT, tmp_path / "truth.pto")
    result = tilehdr.panorama(card, tmp_path / "a.exr", project=project)
    (light, shown), rays = read_exr(tmp_path / "a.exr"), rays_of(project)
    truth, depth = SHOOT.truth(rays), np.fmax.reduce([view.depth(view.pixels(rays)) for view in SHOOT.views])
    assert result.shape == light.shape[:2] and list(map(len, result.positions)) == [3] * 3 and not result.warnings
    assert shown[depth > 0.1].all() and not shown[depth < -0.1].any()
    assert psnr_mu(match_scale(light[depth > 4], truth[depth > 4]), truth[depth > 4]) > 40
    assert unevenness(light, truth, shown, 25) < 0.02
    # 1 is the white of the middle frames, in each colour.
    np.testing.assert_allclose(np.median(light[shown] / truth[shown], axis=0), 8, rtol=0.03)


def test_a_saved_project_gives_the_same_panorama(card, stitched, tmp_path):
    assert sorted(path.name for path in (card.parent / "hugin").iterdir()) == [
        "IMG_0001.png",
        "IMG_0004.png",
        "IMG_0007.png",
        "a.pto",
    ]
    command_json("panorama", card, "--project", card.parent / "hugin/a.pto", "-o", tmp_path / "b.exr")
    (first, _), (second, _) = read_exr(card.parent / "a.exr"), read_exr(tmp_path / "b.exr")
    assert first.shape == (stitched["height"], stitched["width"], 3) and psnr_mu(first / 8, second / 8) > 60


def test_nona_renders_a_saved_project_onto_the_same_canvas(card, stitched, tmp_path, program):
    subprocess.run([program("nona"), "-m", "TIFF", "-o", tmp_path / "nona", card.parent / "hugin/a.pto"], check=True)
    theirs, (ours, _) = tifffile.imread(tmp_path / "nona.tif"), read_exr(card.parent / "a.exr")
    assert theirs.shape[:2] == ours.shape[:2]
    for left in range(20, ours.shape[1] - 100, 90):
        pair = [np.float32(each[30:-30, left : left + 80, 1]) for each in (theirs / 255, ours.clip(0, 1) ** 0.45)]
        shift, _ = cv2.phaseCorrelate(*pair, cv2.createHanningWindow(pair[0].shape[::-1], cv2.CV_32F))
        assert np.hypot(*shift) < 0.3


def test_viewers_are_told_which_part_of_the_sphere_it_is(card, stitched, program):
    said = subprocess.check_output([program("exiftool"), "-j", "-XMP-GPano:all", card.parent / "a.jpg"])
    (tags,), rays = json.loads(said), rays_of(card.parent / "hugin/a.pto")
    width = tags["FullPanoWidthPixels"]
    assert tags["ProjectionType"] == "equirectangular" and tags["FullPanoHeightPixels"] == width / 2
    assert (tags["CroppedAreaImageHeightPixels"], tags["CroppedAreaImageWidthPixels"]) == rays.shape[:2]
    assert width == pytest.approx(2 * np.pi * SHOOT.lens.focal, rel=0.03)
    ahead = rays[width // 4 - tags["CroppedAreaTopPixels"], width // 2 - tags["CroppedAreaLeftPixels"]]
    assert angle_between(ahead, np.array([0, 0, 1])) < 2 * np.pi / width


def test_the_report_shows_the_layout_the_seams_and_the_errors(card, stitched, program):
    with opened(program("chromium"), card.parent / "a.html") as page:
        assert page.locator("#seams img").evaluate("picture => picture.naturalWidth") == stitched["width"]
        assert page.locator("#frames tbody tr").count() == 3 and "IMG_0003-IMG_0005" in page.inner_text("#frames")
        errors = page.locator("#overlaps tbody td:last-child").all_inner_texts()
        assert len(errors) == 2 and max(map(float, errors)) < 1


def test_a_preview_merges_nothing_and_its_project_has_the_full_size(card, stitched, tmp_path, monkeypatch):
    monkeypatch.setattr("tilehdr.stitch.merging.merged", None)
    options = {"scale": 0.3, "projection": "equirectangular", "save_project": tmp_path / "a.pto"}
    result = tilehdr.panorama(card, tmp_path / "a.exr", preview=True, **options)
    assert result.shape[1] == pytest.approx(0.3 * stitched["width"], abs=3)
    assert rays_of(tmp_path / "a.pto").shape[:2] == (stitched["height"], stitched["width"])
    small, full = (read_exr(folder / "a.exr") for folder in (tmp_path, card.parent))
    assert np.median(small[0][small[1]]) == pytest.approx(np.median(full[0][full[1]]), rel=0.1)


def test_jpegs_without_exif_under_automatic_exposure_and_a_stranger(tmp_path):
    shoot = PanoramaShoot(grid_poses(3, 1, 35, 0), (180, 240), evs=(0,))
    write_jpegs(shoot, tmp_path / "card", gains=[0.5, 1, 0.7])
    cv2.imwrite(str(tmp_path / "card/cat.jpg"), np.random.default_rng(0).integers(0, 255, (90, 120, 3), np.uint8))
    (tmp_path / "card/broken.jpg").write_bytes(b"\xff\xd8\xff")
    summary = command_json(
        "panorama", tmp_path / "card", "-o", tmp_path / "a.exr", "--save-project", tmp_path / "a.pto"
    )
    assert summary["left_out"] == ["cat"] and len(summary["positions"]) == 3
    assert all(any(name in warning for warning in summary["warnings"]) for name in ("cat is left out", "broken.jpg"))
    assert 'n"card/IMG_0001.jpg"' in (tmp_path / "a.pto").read_text()
    light, shown = read_exr(tmp_path / "a.exr")
    left, right = (light[:, half][shown[:, half]].mean() for half in (np.s_[:120], np.s_[-120:]))
    assert left == pytest.approx(right, rel=0.15)  # The scene is its own mirror image.


@pytest.mark.parametrize(("orientation", "stored"), [(6, np.rot90), (2, np.fliplr)])
def test_turned_and_mirrored_frames_come_out_upright_and_their_project_holds(tmp_path, orientation, stored):
    shoot, exif = PanoramaShoot(grid_poses(2, 1, 30, 0), (180, 240), evs=(0,)), Image.Exif()
    exif[274] = orientation
    (tmp_path / "card").mkdir()
    for index in range(2):
        picture = Image.fromarray(stored(encode(shoot.seen(index) * 8, np.uint8)).copy())
        picture.save(tmp_path / f"card/{index}.jpg", exif=exif, quality=95)
    tilehdr.panorama(tmp_path / "card", tmp_path / "a.exr", preview=True, save_project=tmp_path / "a.pto")
    tilehdr.panorama(tmp_path / "card", tmp_path / "b.exr", preview=True, project=tmp_path / "a.pto")
    (light, shown), truth = read_exr(tmp_path / "a.exr"), shoot.truth(rays_of(tmp_path / "a.pto"))
    assert light.shape[1] > 1.8 * light.shape[0] and psnr_mu(read_exr(tmp_path / "b.exr")[0], light) > 60
    soft = [cv2.blur(np.sqrt(each[..., 1].clip(0)) * shown, (25, 25))[shown] for each in (light, truth)]
    assert np.corrcoef(soft)[0, 1] > 0.8


def test_brackets_of_jpegs_without_exif(tmp_path):
    shoot = PanoramaShoot(grid_poses(2, 1, 30, 0), (180, 240), evs=(-1, 1, 3))
    project = true_project(shoot, tmp_path / "a.pto", suffix="jpg")
    result = tilehdr.panorama(write_jpegs(shoot, tmp_path / "card"), tmp_path / "a.exr", project=project, gamma="srgb")
    light, shown = read_exr(tmp_path / "a.exr")
    assert list(map(len, result.positions)) == [3, 3]
    assert unevenness(light, shoot.truth(rays_of(project)), shown, 25) < 0.06


def test_light_beyond_half_floats_on_a_seam_stays_finite(tmp_path):
    def sun(rays, light, position):
        outside = (angle_between(rays, np.array([0, 0, 1]))[..., None] - 0.04) * 128  # pixels
        return light / 2**6 + np.float32(0.6 / (1 + np.exp(outside.clip(None, 50))))

    shoot = PanoramaShoot(grid_poses(2, 1, 30, 0), (90, 120), evs=(0, 5, 10), retouch=sun)
    shoot.write(tmp_path / "card")
    project = true_project(shoot, tmp_path / "a.pto")
    tilehdr.panorama(tmp_path / "card", tmp_path / "a.exr", project=project, ev=13)
    (light, shown), rays = read_exr(tmp_path / "a.exr"), rays_of(project)
    assert np.isfinite(light).all() and light.max() == 65504
    apart, truth = angle_between(rays, np.array([0, 0, 1])), shoot.truth(rays) * 2**18
    beside = shown & (apart < 0.25)
    assert light[beside].min() > 0 and np.median(light[beside] / truth[beside]) == pytest.approx(1, rel=0.1)


KILLED = """import os, signal, sys, tilehdr
def progress(stage, fraction):
    if stage == "blend" and fraction > 0.3:
        os.kill(os.getpid(), signal.SIGKILL)
tilehdr.panorama(sys.argv[1], sys.argv[3], project=sys.argv[2], workers=1, progress=progress)
"""


def test_a_run_killed_while_blending_resumes_to_the_same_pixels(strip, tmp_path):
    card, project, expected = strip
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, card, project, tmp_path / "a.zarr"], cwd=Path(__file__).parents[2]
    )
    assert killed.returncode == -signal.SIGKILL
    stages = {stage["name"]: stage["missing"] for stage in command_json("status", tmp_path)["stages"]}
    assert (stages["merge"], stages["seams"], stages["blend"]) == ([], [], [1, 2])
    before = chunk_times(the_store(tmp_path))
    tilehdr.panorama(card, tmp_path / "a.zarr", project=project, workers=2, keep_work=True)
    assert before.items() <= chunk_times(the_store(tmp_path)).items()
    np.testing.assert_array_equal(light_in(tmp_path / "a.zarr"), expected)


def test_a_run_that_continues_does_not_place_again(card, stitched, tmp_path, monkeypatch):
    with pytest.raises(Stop):
        tilehdr.panorama(card, tmp_path / "a.exr", projection="equirectangular", progress=at("merge", 0.3, stop))
    monkeypatch.setattr("tilehdr.jobs.panorama.locate", None)
    tilehdr.panorama(card, tmp_path / "a.exr", projection="equirectangular")
    np.testing.assert_array_equal(read_exr(tmp_path / "a.exr")[0], read_exr(card.parent / "a.exr")[0])
    assert not list(tmp_path.glob("tilehdr-*"))


@pytest.mark.parametrize("array", ["positions/1", "fields/0", "canvas"])
def test_damaged_work_is_done_again(strip, tmp_path, array):
    card, project, expected = strip
    with pytest.raises(Stop):
        tilehdr.panorama(card, tmp_path / "a.zarr", project=project, workers=1, progress=at("blend", 0.3, stop))
    (the_store(tmp_path) / f"arrays/{array}/c/0/0/0").write_bytes(b"damaged")
    assert "damaged" in tilehdr.panorama(card, tmp_path / "a.zarr", project=project).warnings[0]
    np.testing.assert_array_equal(light_in(tmp_path / "a.zarr"), expected)


def test_a_job_array_gives_the_same_pixels(strip, tmp_path):
    card, project, expected = strip
    outputs = ("-o", tmp_path / "a.zarr", "--save-project", tmp_path / "b.pto")
    plan = command_json("panorama", card, "--project", project, *outputs, "--plan-only")
    assert [(stage["name"], stage["parts"]) for stage in plan["stages"][:4]] == [
        ("project", 3),
        ("merge", 2),
        ("seams", 1),
        ("blend", 3),
    ]
    for stage in plan["stages"]:
        for part in reversed(range(stage["parts"])):
            command_json("part", plan["store"], stage["name"], part)
    command_json("finish", plan["store"])
    np.testing.assert_array_equal(light_in(tmp_path / "a.zarr"), expected)
    assert (tmp_path / "b.pto").exists()


def test_dask_workers_give_the_same_pixels(strip, tmp_path):
    card, project, expected = strip
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, memory_limit="2GB", **loopback) as cluster:
        command_json(
            "panorama", card, "--project", project, "-o", tmp_path / "a.zarr", "--scheduler", cluster.scheduler_address
        )
    np.testing.assert_array_equal(light_in(tmp_path / "a.zarr"), expected)


def test_what_cannot_work_is_refused_before_any_merging(card, tmp_path, monkeypatch):
    def refusal(*arguments, folder=card, output="a.exr", status=2):
        result = command("panorama", folder, "-o", tmp_path / output, *arguments)
        assert result.exit_code == status and not list(tmp_path.glob("tilehdr-*"))
        return result.stderr

    monkeypatch.setattr("tilehdr.stitch.merging.merged", None)
    ends = shutil.copytree(card, tmp_path / "ends", ignore=shutil.ignore_patterns("IMG_000[345].dng"))
    assert "do not connect" in refusal(folder=ends) and "IMG_0006-IMG_0008" in refusal(folder=ends)
    one = shutil.copytree(card, tmp_path / "one", ignore=shutil.ignore_patterns("IMG_000[3-8].dng"))
    assert "holds 1 position" in refusal(folder=one)
    project = true_project(SHOOT, tmp_path / "a.pto")
    assert "would replace the input" in refusal("--project", project, "--save-project", project, "--overwrite")
    assert "exists already" in refusal("--save-project", project)
    assert "states its own projection" in refusal("--project", project, "--projection", "cylindrical")
    assert "names no format" in refusal(output="a.gif")
    assert "needs at least" in refusal("--memory", "300MB", status=1)
    lines = project.read_text().splitlines()
    project.write_text("\n".join(["p f0 w400000 h200000 v179", *(line for line in lines if line.startswith("i "))]))
    assert "times what the positions hold" in refusal("--project", project)


def test_the_real_circle_closes(shared, tmp_path):
    options = {"preview": True, "save_project": tmp_path / "a.pto"}
    result = tilehdr.panorama(shared / "data/panoramas/circle", tmp_path / "a.exr", **options)
    assert len(result.positions) == 18 and not result.warnings
    assert result.shape[1] == pytest.approx(2 * np.pi * 705, rel=0.02)
    light = read_exr(tmp_path / "a.exr")[0][30:-30]
    assert np.abs(light[:, 0] - light[:, -1]).mean() < 1.5 * np.abs(np.diff(light[:, :9], axis=1)).mean()


def test_the_real_weir_leaves_out_the_stranger(shared, tmp_path):
    result = tilehdr.panorama(shared / "data/panoramas/weir", tmp_path / "a.jpg", preview=True, scale=0.2)
    assert result.left_out == ("weir_noise",) and len(result.positions) == 3
