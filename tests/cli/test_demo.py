import json

import cv2
import pytest
from click.testing import CliRunner

from tilehdr.cli.main import cli


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr("tilehdr.jobs.demo.SHAPE", (200, 300))


def demo(*arguments):
    return CliRunner().invoke(cli, ["demo", *map(str, arguments)])


def test_the_demo_improves_the_picture_and_can_be_run_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    summary = json.loads(demo("--json").stdout)
    assert summary["psnr_after"] > summary["psnr_before"] + 7
    assert cv2.imread(summary["comparison"]).std() > 30
    assert not summary["warnings"]
    again = demo()
    assert again.exit_code == 0
    assert all(path in again.stdout for path in (*summary["outputs"], summary["comparison"]))


@pytest.mark.parametrize("name", ["merged.jpg", "frame_0001.dng"])
def test_other_files_are_kept(tmp_path, name):
    (tmp_path / name).write_text("mine")
    result = demo("-o", tmp_path)
    assert (result.exit_code, (tmp_path / name).read_text()) == (2, "mine")
    assert "--overwrite" in result.stderr
