"""Clips that come as one file, and the sound, rate and timecode that go with them."""

import json
import subprocess
import wave

import numpy as np
import pytest
import tifffile

import tilehdr
from tests.support import recordings
from tests.support.clips import SHAPE, Clip, light_in, usual_clip
from tests.support.jobs import command_json
from tests.support.recordings import click, heard, shown, spoil, write_movie
from tilehdr.errors import InputError

FRAMES, CLICK = 28, 10 / 48
ONE = {"workers": 1}


@pytest.fixture(scope="module")
def pictures():
    return recordings.panning_pictures(FRAMES)


@pytest.fixture(scope="module")
def movie(pictures, tmp_path_factory):
    return write_movie(
        tmp_path_factory.mktemp("movie") / "clip.mov",
        pictures[1],
        rate=48,
        sound=click(CLICK, FRAMES / 48),
        options={"crf": "12", "g": "10"},
        prepare=lambda stream: stream.metadata.update(timecode="10:00:00:00"),
    )


def test_a_movie_needs_no_flag_and_a_job_array_gives_the_same(movie, tmp_path, program):
    outputs = ("-o", tmp_path / "a.mp4", "-o", tmp_path / "a.zarr", "--workers", 1)
    summary = command_json("video", movie, *outputs)
    assert (summary["frames"], summary["fps"], len(summary["exposures"])) == (FRAMES, "48", 2)
    rate, timecode, times = shown(tmp_path / "a.mp4")
    assert (rate, timecode, len(times)) == (48, "10:00:00:00", FRAMES)
    assert heard(tmp_path / "a.mp4") == (pytest.approx(CLICK, abs=1e-3), pytest.approx(FRAMES / 48, abs=0.022))

    work = tmp_path / "work"
    outputs = ("-o", tmp_path / "b.mkv", "-o", tmp_path / "b.zarr", "--workers", 1)
    command_json("video", movie, *outputs, "--work-dir", work, "--plan-only")
    for part in (1, 0):
        command_json("part", work, "frames", part)
    command_json("finish", work)
    np.testing.assert_array_equal(light_in(tmp_path / "b.zarr"), light_in(tmp_path / "a.zarr"))
    assert heard(tmp_path / "b.mkv") == pytest.approx((CLICK, FRAMES / 48), abs=1e-3)
    probe = [program("ffprobe"), "-of", "json", "-show_streams", tmp_path / "b.mkv"]
    streams = json.loads(subprocess.run(probe, capture_output=True, check=True).stdout)["streams"]
    stated = {key: value for data in streams[0]["side_data_list"] for key, value in data.items()}
    assert stated["red_x"] in ("35400/50000", "177/250")
    assert 4 < stated["max_average"] < stated["max_content"] <= 1000


def test_stated_exposures_give_linear_light(movie, pictures, tmp_path):
    tilehdr.video(movie, tmp_path / "%d.tif", exposures="0EV,+3EV", depth="float", frames="4:6", **ONE)
    ratios = np.array([tifffile.imread(tmp_path / f"{index}.tif") / pictures[0][index] for index in (4, 5)])
    assert np.median(np.abs(ratios / np.median(ratios) - 1)) < 0.05
    assert np.median(ratios[0]) == pytest.approx(np.median(ratios[1]), rel=0.015)


@pytest.mark.parametrize(
    ("settings", "rate", "timecode", "count", "at"),
    [
        ({"frames": "8:12"}, 48, "10:00:00:08", 4, 2 / 48),
        ({"frames": "3:7", "step": True}, 24, "10:00:00:03", 4, 4 / 48),
        ({"frames": "8:12", "fps": 24}, 24, "10:00:00:04", 4, 2 / 24),
    ],
)
def test_sound_and_timecode_stay_with_their_frames(settings, rate, timecode, count, at, movie, tmp_path):
    tilehdr.video(movie, tmp_path / "a.mov", **settings, **ONE)
    assert shown(tmp_path / "a.mov") == (rate, timecode, pytest.approx(np.arange(count) / rate))
    assert heard(tmp_path / "a.mov") == pytest.approx((at, count / rate), abs=1e-3)


@pytest.mark.parametrize("name", ["a.mp4", "a.mov", "a.mkv"])
def test_a_track_keeps_its_language(name, movie, tmp_path, program):
    tagging = "-i", movie, "-c", "copy", "-metadata:s:a", "language=fin", tmp_path / "tagged.mov"
    subprocess.run([program("ffmpeg"), *tagging], check=True, capture_output=True)
    tilehdr.video(tmp_path / "tagged.mov", tmp_path / name, frames="0:2", **ONE)
    asking = "-select_streams", "a", "-show_entries", "stream_tags=language", "-of", "csv=p=0", tmp_path / name
    assert subprocess.run([program("ffprobe"), *asking], capture_output=True, text=True).stdout.split() == ["fin"]


def test_a_constant_exposure_is_denoised(pictures, tmp_path):
    noise = np.random.default_rng(0).normal(0, 0.02, (6, 64, 96, 3))
    clean = 0.2 + 0.6 * pictures[1][0]
    path = write_movie(tmp_path / "a.mov", clean + noise, "prores_ks", "yuv444p10le", tags=(1, 4, 1, 1))
    tilehdr.video(path, tmp_path / "a.zarr", frames="2:3", **ONE)
    assert np.std(light_in(tmp_path / "a.zarr")[0] ** (1 / 2.2) - clean) < 0.008


def test_a_damaged_frame_is_named_and_can_be_skipped(pictures, tmp_path):
    spoil(path := write_movie(tmp_path / "a.mov", pictures[1][:10], "prores_ks", "yuv422p10le"), 5)
    with pytest.raises(InputError, match=r"a\.mov\[5\].*without frame 5, add --skip-corrupt"):
        tilehdr.video(path, tmp_path / "a.mp4", **ONE)
    warnings = tilehdr.video(path, tmp_path / "a.mp4", skip_corrupt=True, frames="4:7", **ONE)
    assert any("Frame 5 is skipped" in warning for warning in warnings)
    assert len(shown(tmp_path / "a.mp4")[2]) == 3


def test_an_mlv_with_a_dropped_frame_keeps_its_exposures_and_its_sound(tmp_path):
    clip, stored = Clip(9, shake=0.0, speed=0.0), (0, 2, 1, 3, 4, 6, 7, 8)
    data = recordings.mlv_header() + recordings.raw_info(SHAPE) + recordings.mlv_sound(click(7 / 25, 9 / 25))
    data += b"".join(recordings.video_frame(number, clip.raws[number]) for number in stored)
    (tmp_path / "a.MLV").write_bytes(data)
    tilehdr.video(tmp_path / "a.MLV", [tmp_path / "a.mov", tmp_path / "a.mp4", tmp_path / "a.zarr"], **ONE)
    levels = np.median(light_in(tmp_path / "a.zarr"), axis=(1, 2))
    np.testing.assert_allclose(levels, levels.mean(), rtol=0.03)
    for name in ("a.mov", "a.mp4"):
        assert shown(tmp_path / name)[2] == pytest.approx(np.sort(stored) / 25)
    assert heard(tmp_path / "a.mov") == pytest.approx((7 / 25, 9 / 25), abs=1e-3)


def test_cinema_dng_gives_its_rate_its_timecode_and_the_wav_beside_it(tmp_path):
    folder, clip = tmp_path / "clip", usual_clip()
    folder.mkdir()
    for index, raw in enumerate(clip.raws[:8]):
        tags = [(50706, "B", 4, (1, 4, 0, 0)), (33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
        tags += [(51043, "B", 8, (0x10 + index, 0x59, 0x30, 0x12, 0, 0, 0, 0)), (51044, "2i", 1, (50, 1))]
        tifffile.imwrite(folder / f"{index}.dng", raw, photometric=32803, extratags=tags)
    with wave.open(str(folder / "clip.wav"), "wb") as sound:
        sound.setparams((1, 2, recordings.SOUND_RATE, 0, "NONE", ""))
        sound.writeframes(click(3 / 50, 4 / 50).tobytes())
    levels = {"black": 512, "white": 16383, **ONE}
    tilehdr.video(folder, tmp_path / "a.mov", frames="2:6", **levels)
    assert shown(tmp_path / "a.mov")[:2] == (50, "12:30:59:12")
    assert heard(tmp_path / "a.mov") == pytest.approx((1 / 50, 4 / 50), abs=1e-3)
    warnings = tilehdr.video(folder, tmp_path / "b.mp4", frames="2:3", fps=1, **levels)
    assert any("no sound, since --fps" in warning for warning in warnings)
