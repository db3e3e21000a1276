"""A movie as input gives the same frames and sound wherever it lies and whoever runs the job."""

import subprocess
import sys

import numpy as np
import pytest

import tilehdr
from tests.support.clips import killed_command, light_in
from tests.support.cluster import Processes
from tests.support.jobs import command_json
from tests.support.programs import run
from tests.support.recordings import click, heard, panning_pictures, shown, write_movie

FRAMES, RATE, CLICK = 26, 25, 0.4  # two segments


@pytest.fixture(scope="module")
def movie(tmp_path_factory):
    path, sound = tmp_path_factory.mktemp("movie") / "clip.mov", click(CLICK, FRAMES / RATE)
    return write_movie(path, panning_pictures(FRAMES)[1], rate=RATE, sound=sound, options={"crf": "12", "g": "10"})


@pytest.fixture(scope="module")
def unbroken(movie):
    tilehdr.video(movie, outputs_in(movie.parent), workers=1)
    return light_in(movie.parent / "a.zarr")


def outputs_in(folder):
    return [f"{folder}/a.zarr", f"{folder}/a.mov"]


def assert_whole(folder, unbroken):
    np.testing.assert_array_equal(light_in(folder / "a.zarr"), unbroken)
    assert shown(folder / "a.mov")[2] == pytest.approx(np.arange(FRAMES) / RATE)
    assert heard(folder / "a.mov") == pytest.approx((CLICK, FRAMES / RATE), abs=1e-3)


def test_on_a_cluster(movie, unbroken, tmp_path):
    with Processes(tmp_path) as processes:
        address = processes.scheduler()
        processes.worker()
        command_json("video", movie, "-o", tmp_path / "a.zarr", "-o", tmp_path / "a.mov", "--scheduler", address)
    assert_whole(tmp_path, unbroken)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_killed_and_continued(movie, unbroken, tmp_path, caplog):
    words, root = killed_command(movie, outputs_in(tmp_path), 0.6)
    assert subprocess.run(words, cwd=root).returncode == -9 and not (tmp_path / "a.mov").exists()
    with caplog.at_level("INFO", "tilehdr"):
        tilehdr.video(movie, outputs_in(tmp_path), workers=1)
    assert "Continuing" in caplog.text and sorted(file.name for file in tmp_path.iterdir()) == ["a.mov", "a.zarr"]
    assert_whole(tmp_path, unbroken)


def test_as_a_job_array_on_object_storage(movie, unbroken, bucket, tmp_path):
    bucket.files.put_file(str(movie), source := f"{bucket.url}/in/clip.mov")
    outputs, work = ("-o", tmp_path / "a.zarr", "-o", f"{bucket.url}/a.mov"), f"{bucket.url}/work"
    for stage in command_json("video", source, *outputs, "--work-dir", work, "--plan-only")["stages"][:-1]:
        for part in reversed(range(stage["parts"])):
            command_json("part", work, stage["name"], part)
    command_json("finish", work)
    bucket.files.get_file(f"{bucket.url}/a.mov", str(tmp_path / "a.mov"))
    assert_whole(tmp_path, unbroken)


@pytest.mark.parametrize("codec", ["mpeg2video -g 12 -bf 2 -q:v 2 -pix_fmt yuv422p", "libx264 -g 12 -crf 12"])
def test_mxf_with_a_track_for_each_microphone(codec, movie, tmp_path, program):
    """As broadcast cameras write it. The second track's click comes 0.1 s later."""
    tracks = ["-filter_complex", "[0:a]adelay=100[late]", "-map", "0:v", "-map", "0:a", "-map", "[late]"]
    coding = ["-c:v", *codec.split(), "-c:a", "pcm_s24le", "-timecode", "01:00:00:00", "-t", str(FRAMES / RATE)]
    run(program("ffmpeg"), "-i", movie, *tracks, *coding, tmp_path / "clip.mxf")
    for name in ("a.mov", "a.mp4"):
        assert not tilehdr.video(tmp_path / "clip.mxf", tmp_path / name, exposures="0EV,+3EV", frames="9:14", workers=1)
        assert shown(tmp_path / name) == (RATE, "01:00:00:09", pytest.approx(np.arange(5) / RATE))
        clicks = [heard(tmp_path / name, track)[0] for track in range(2)]
        assert clicks == pytest.approx([CLICK - 9 / RATE, CLICK + 0.1 - 9 / RATE], abs=1e-3)
