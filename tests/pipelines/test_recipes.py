"""The recipes for a bracket, a panorama and a cluster job, run as their comments say; the stitcher's refusals."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import OpenEXR
import tifffile

from tests.support.jobs import STAGES, Bracket, command, command_json, light_in
from tilehdr.simulate.camera import Sensor
from tilehdr.simulate.files import write_tiffs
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


def stitch(folder):
    words = [sys.executable, PIPELINES / "card/stitch.py", ".", "panorama.exr", "--fov", "60"]
    return subprocess.run(words, cwd=folder, capture_output=True, text=True)


def test_the_stitcher_needs_positions_and_replaces_no_file(tmp_path):
    assert "holds no *_hdr.exr" in stitch(tmp_path).stderr
    (tmp_path / "a_hdr.exr").touch()
    (tmp_path / "panorama.exr").touch()
    assert "exists already" in stitch(tmp_path).stderr


def test_the_stitcher_says_when_positions_share_no_detail(tmp_path, program):
    program("checkpto")
    for name in ("a_hdr.exr", "b_hdr.exr"):
        OpenEXR.File({}, {"RGB": np.full((64, 64, 3), 0.5, np.float16)}).write(str(tmp_path / name))
    result = stitch(tmp_path)
    assert result.returncode == 1 and "share no detail" in result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a_hdr.exr", "b_hdr.exr"]


def test_a_cluster_job(tmp_path):
    write_tiffs(shoot := Shoot((130, 202), shake=2), tmp_path)
    command_json("run", recipe("cluster", tmp_path), "--plan-only")
    for stage in STAGES:
        assert command("part", tmp_path / "work", stage, 0, "--of", 1).exit_code == 0
    command_json("finish", tmp_path / "work")
    assert psnr_mu(light_in(tmp_path / "merged.zarr"), shoot.truth()) > 38
