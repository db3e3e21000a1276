"""The recipes for a bracket, stitched layers, a card and a cluster job, run as their comments say."""

import shutil
from pathlib import Path

import numpy as np
import tifffile

from tests.support.jobs import STAGES, Bracket, command, command_json, light_in
from tilehdr.simulate.camera import Sensor
from tilehdr.simulate.files import write_tiffs
from tilehdr.simulate.panorama import PanoramaShoot, grid_poses
from tilehdr.simulate.score import psnr_mu
from tilehdr.simulate.shoot import Shoot

PIPELINES = Path(__file__).parents[2] / "pipelines"


def recipe(name, folder):
    return shutil.copy(PIPELINES / name / f"{name}.toml", folder)


def test_a_hand_held_bracket(tmp_path):
    Bracket(tmp_path)
    summary = command_json("run", recipe("handheld", tmp_path))
    assert sorted(summary["outputs"]) == sorted(map(str, (tmp_path / "merged").iterdir()))
    assert len(summary["outputs"]) == 3 and "frame_0002.dng" in (tmp_path / "merged/report.html").read_text("utf-8")


def test_a_panorama(tmp_path):
    shoot = Shoot((100, 200), sensor=Sensor.of("mid", "RGB"))
    for index, raw in enumerate(shoot.raws()):
        light = np.clip((raw - 512.0) / (16383 - 512), 0, 1)
        tifffile.imwrite(tmp_path / f"layer_{index}.tif", light.astype(np.float32), photometric="rgb")
    summary = command_json("run", recipe("panorama", tmp_path))
    np.testing.assert_allclose(summary["exposures"], [1, 8, 64], rtol=0.05)
    assert tifffile.imread(tmp_path / "panorama.btf").shape == (100, 200, 3)
    assert (tmp_path / "panorama.dzi/index.html").exists() and (tmp_path / "preview.jpg").exists()
    assert not any((tmp_path / "scratch").iterdir())


def test_a_card(tmp_path):
    PanoramaShoot(grid_poses(2, 1, 30, 0), (150, 200)).write(tmp_path / "card")
    summary = command_json("run", recipe("card", tmp_path))
    assert sorted(summary["outputs"]) == sorted(str(path) for path in tmp_path.glob("panorama/panorama.*"))
    assert len(summary["outputs"]) == 4 and len(summary["positions"]) == 2 and summary["width"] > 300


def test_a_cluster_job(tmp_path):
    write_tiffs(shoot := Shoot((130, 202), shake=2), tmp_path)
    command_json("run", recipe("cluster", tmp_path), "--plan-only")
    for stage in STAGES:
        assert command("part", tmp_path / "work", stage, 0, "--of", 1).exit_code == 0
    command_json("finish", tmp_path / "work")
    assert psnr_mu(light_in(tmp_path / "merged.zarr"), shoot.truth()) > 38
