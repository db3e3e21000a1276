import shutil
import subprocess
import sys
import tracemalloc
from collections import Counter

import numpy as np
import pytest
import tifffile
import zarr

import tilehdr
from tests.support.clips import SHAPE, Clip, count_frames, killed_command, labelled, light_in, names, usual_clip
from tests.support.cluster import Processes
from tests.support.jobs import LEVELS, Stop, at, command, command_json, stop, the_store
from tilehdr.clip import plan
from tilehdr.clip.footage import FileFootage
from tilehdr.readers.dng import open_merged

FLAGS = ("--pattern", "RGGB", "--black", 512, "--white", 16383)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = usual_clip().write(tmp_path_factory.mktemp("video") / "clip")
    (folder / "sound.wav").write_bytes(b"RIFF....WAVE")
    (folder / "gyro.csv").write_text("time,x,y,z\n0,1,2,3\n")
    for index in range(14):
        (folder / f"frame{index}.jpg").write_bytes(b"\xff\xd8\xff")
    return folder


@pytest.fixture(scope="module")
def whole(folder):
    """An unbroken run."""
    out = folder.parent / "whole"
    summary = command_json("video", folder, "-o", out / "%02d.dng", "-o", out / "%d.png", "-o", out / "all.zarr")
    assert (summary["frames"], summary["exposures"], summary["warnings"]) == (14, [1, 8], [])
    return out


@pytest.fixture
def reads(monkeypatch):
    counts, read = Counter(), FileFootage.read
    monkeypatch.setattr(
        FileFootage, "read", lambda self, index, warn: counts.update([index]) or read(self, index, warn)
    )
    return counts


def test_files_give_what_the_stream_gives_on_one_scale(whole):
    assert len(names(whole)) == 2 * 14 + 1
    np.testing.assert_array_equal(light_in(whole / "all.zarr"), usual_clip().light)
    for index in (0, 13):
        merged = open_merged(whole / f"{index:02}.dng")
        np.testing.assert_allclose(merged.pixels[:, :].clip(max=0.99), usual_clip().light[index].clip(max=0.99), 1e-5)
        assert (merged.brightness, merged.seconds) == pytest.approx((8, 0.001))


def test_a_part_has_the_pixels_of_the_whole(folder, whole, tmp_path):
    tilehdr.video(folder, [tmp_path / "%d.png", tmp_path / "part.zarr"], frames="9:12", workers=1, tile=32)
    assert names(tmp_path) == ["10.png", "11.png", "9.png", "part.zarr"]
    np.testing.assert_allclose(light_in(tmp_path / "part.zarr"), usual_clip().light[9:12], rtol=1e-4, atol=1e-7)
    assert (tmp_path / "9.png").read_bytes() == (whole / "9.png").read_bytes()


def test_each_frame_is_decoded_once(folder, tmp_path, reads):
    tilehdr.video(folder, tmp_path / "%d.jpg", workers=3)
    assert reads == Counter(range(14))


def test_tiff_mosaics_with_a_list_in_their_folder(tmp_path):
    clip = usual_clip()
    for index, raw in enumerate(clip.raws):
        tifffile.imwrite(tmp_path / f"{20 - index}.tif", raw)
    rows = [f"{20 - index}.tif,{3 * (index % 2):+}EV" for index in range(14)]
    (tmp_path / "frames.csv").write_text("\n".join(["file,exposure", *rows]))
    command_json("video", tmp_path, *FLAGS, "-o", tmp_path / "out.zarr", "-o", tmp_path / "%d.exr", "--frames", "12:")
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), clip.light[12:])
    assert (tmp_path / "13.exr").exists()


@pytest.mark.parametrize("kind", ["xarray", "dask", "zarr"])
def test_arrays_with_a_time_axis(kind, tmp_path):
    frames = labelled(usual_clip().raws, usual_clip().seconds)
    clip = frames.transpose("y", "x", "time") if kind == "xarray" else frames.chunk(time=3)
    if kind == "zarr":
        clip.to_dataset(name="raw").to_zarr(tmp_path / "in.zarr", consolidated=False)
        clip = tmp_path / "in.zarr"
    assert tilehdr.video(clip, tmp_path / "out.zarr", frames=range(6, 8)) == []
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), usual_clip().light[6:8])


def test_exposures_that_do_not_fit_a_zarr_are_refused(tmp_path):
    group = zarr.create_group(tmp_path / "in.zarr")
    group.create_array("raw", data=usual_clip().raws)
    group.create_array("exposure", data=np.array([1.0, 8.0]))
    with pytest.raises(tilehdr.InputError, match="one value for each frame"):
        tilehdr.video(tmp_path / "in.zarr", tmp_path / "out.zarr", **LEVELS)


def test_a_zarr_may_be_longer_than_any_bracket(tmp_path):
    array = zarr.create_array(tmp_path / "in.zarr", shape=(100_000, *SHAPE), chunks=(1, *SHAPE), dtype="uint16")
    array[:14] = array[-14:] = usual_clip().raws
    tilehdr.video(tmp_path / "in.zarr", tmp_path / "out.zarr", frames="99999:", exposures="1,8", **LEVELS)
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), usual_clip().light[-1:])


def test_memory_does_not_grow_with_the_clip(tmp_path):
    clip, held = Clip(2, shape=(128, 192), shake=0, speed=0), []
    frames = np.broadcast_to(clip.raws, (20, *clip.raws.shape)).reshape(-1, 128, 192)

    def watch(stage, fraction):
        held.append(tracemalloc.get_traced_memory()[0])
        if fraction > 0.15 and not tracemalloc.is_tracing():  # early enough for the first frames to have gone
            tracemalloc.start()

    try:
        tilehdr.video(frames, tmp_path / "out.zarr", workers=1, strength=0, align=False, progress=watch, **LEVELS)
    finally:
        tracemalloc.stop()
    a_frame = 5 * clip.raws[0].nbytes  # with its overview
    assert min(held[-8:-3]) < min(held[-22:-17]) + 4 * a_frame


def test_exposures_that_ramp_down_keep_their_highlights_in_a_dng(tmp_path):
    clip = Clip(8, [0, 3] * 3 + [-2, 1], shake=0, speed=0)
    tilehdr.video(labelled(clip.raws, clip.seconds), tmp_path / "%d.dng", frames="7:")
    merged, truth = open_merged(tmp_path / "7.dng"), clip.shoot.truth(7)
    bright = (truth > 0.3) & (truth < 0.9)
    assert np.median(merged.pixels[:, :][bright] / truth[bright]) == pytest.approx(1, abs=0.02)
    assert merged.brightness == pytest.approx(32, rel=0.01)


def test_a_corrupt_frame_is_named_and_then_skipped(folder, tmp_path):
    clip, pattern = shutil.copytree(folder, tmp_path / "clip"), tmp_path / "out" / "%d.zarr"
    (clip / "frame11.dng").write_bytes((clip / "frame11.dng").read_bytes()[:3000])
    result = command("video", clip, "-o", pattern, "--workers", 1)
    assert result.exit_code == 2
    assert "frame11.dng" in result.stderr and "--skip-corrupt" in result.stderr
    first = (tmp_path / "out" / "0.zarr").stat().st_mtime_ns

    (warning,) = command_json("video", clip, "-o", pattern, "--skip-corrupt")["warnings"]
    assert "frame11.dng" in warning
    assert len(names(pattern.parent)) == 14
    assert (tmp_path / "out" / "0.zarr").stat().st_mtime_ns == first
    np.testing.assert_array_equal(*(light_in(pattern.parent / f"{index}.zarr") for index in (10, 11)))


def test_corrupt_frames_at_both_ends_of_a_movie(tmp_path):
    clip = Clip(7).write(tmp_path / "clip")
    (clip / "frame0.dng").write_bytes(b"")
    Clip(1, shape=(32, 48)).write(tmp_path / "other").joinpath("frame0.dng").replace(clip / "frame6.dng")
    first, last = tilehdr.video(clip, tmp_path / "out.mp4", skip_corrupt=True)
    assert "frame0.dng: the file is empty" in first
    assert "frame6.dng: is 48×32" in last
    assert count_frames(tmp_path / "out.mp4") == 7


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_a_killed_job_continues(folder, whole, tmp_path, reads):
    outputs = [tmp_path / "%d.png", tmp_path / "all.zarr"]
    words, root = killed_command(folder, outputs, 0.93)
    assert subprocess.run(words, cwd=root).returncode == -9
    assert not outputs[1].exists()
    (tmp_path / "2.png").unlink()
    kept = (tmp_path / "8.png").stat().st_mtime_ns

    tilehdr.video(folder, outputs, workers=4)
    assert (tmp_path / "8.png").stat().st_mtime_ns == kept
    assert names(tmp_path) == [name for name in names(whole) if not name.endswith(".dng")]
    assert all(png.read_bytes() == (whole / png.name).read_bytes() for png in tmp_path.glob("*.png"))
    np.testing.assert_array_equal(light_in(outputs[1]), usual_clip().light)


def test_a_damaged_run_of_a_movie_is_made_again(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_SHORTEST_IN_MOVIE", 3)
    with pytest.raises(Stop):
        tilehdr.video(folder, tmp_path / "out.mp4", frames=":7", progress=at("export", 0, stop))
    assert not (tmp_path / "out.mp4").exists()
    (run,) = the_store(tmp_path).rglob("1.mov")
    run.write_bytes(run.read_bytes()[:-9])
    warnings = tilehdr.video(folder, tmp_path / "out.mp4", frames=":7")
    assert sum("done again" in warning for warning in warnings) == 1
    assert (names(tmp_path), count_frames(tmp_path / "out.mp4")) == (["out.mp4"], 7)


def test_a_job_array_runs_in_any_order(folder, tmp_path):
    work, out = tmp_path / "work", tmp_path / "out.zarr"
    stages = command_json("video", folder, "-o", out, "--plan-only", "--work-dir", work)["stages"]
    assert [(stage["name"], stage["parts"]) for stage in stages] == [("frames", 3), ("export", 1)]
    for part in (2, 0):
        command_json("part", work, "frames", part)
    assert "frames 1" in command("finish", work).stderr
    command_json("part", work, "frames", 1)
    command_json("finish", work)
    np.testing.assert_array_equal(light_in(out), usual_clip().light)
    assert names(work) == []


def test_a_cluster_gives_the_same(folder, tmp_path):
    with Processes(tmp_path) as processes:
        address = processes.scheduler()
        processes.worker()
        tilehdr.video(folder, [tmp_path / "out.zarr", tmp_path / "out.mov"], scheduler=address)
        frames = labelled(usual_clip().raws, usual_clip().seconds)
        tilehdr.video(frames, tmp_path / "array.zarr", scheduler=address, frames=":2")
    np.testing.assert_array_equal(light_in(tmp_path / "out.zarr"), usual_clip().light)
    np.testing.assert_array_equal(light_in(tmp_path / "array.zarr"), usual_clip().light[:2])
    assert count_frames(tmp_path / "out.mov") == 14


def test_frames_work_and_outputs_in_object_storage(folder, bucket):
    bucket.files.put(str(folder), f"{bucket.url}/clip.v2", recursive=True)
    outputs = [f"{bucket.url}/out/{name}" for name in ("%d.jpg", "a.mp4", "a.zarr")]
    tilehdr.video(f"{bucket.url}/clip.v2", outputs, frames="1:3", work_dir=f"{bucket.url}/work")
    np.testing.assert_array_equal(light_in(outputs[2]), usual_clip().light[1:3])
    written = [name for name in bucket.names() if not name.startswith(("clip", "out/a.zarr"))]
    assert written == ["out/1.jpg", "out/2.jpg", "out/a.mp4"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o {out}/one.dng", "such as out/%04d.dng"),
        ("-o {out}/%d.gif", "names no format"),
        ("-o {clip}/frame%d.dng --overwrite", "among the clip's own frames"),
        ("-o {whole}/%d.png --frames 3:", "3.png exists already"),
        ("-o {out}/a.mp4 -o {out}/a.mp4", "named twice"),
        ("-o {out}/a.mp4 --codec prores", "cannot hold prores"),
        ("-o {out}/a.mp4 --max-side 10", "a movie holds 16"),
        ("-o {out}/a.mkv --max-side 48", "a movie holds 64"),
        ("-o {out}/a.mp4 --fps 0", "fps cannot be"),
        ("-o {out}/a.zarr --codec h264", "codec is for movies"),
        ("-o {out}/a.zarr --frames 20:30", "none of the clip's 14"),
        ("-o {out}/a.zarr --frames 3", "Give A:B"),
        ("-o {out}/a.zarr --step --window 3", "one of the two"),
    ],
)
def test_refusals_leave_nothing(flags, message, folder, whole, tmp_path):
    result = command("video", folder, *(word.format(out=tmp_path, clip=folder, whole=whole) for word in flags.split()))
    assert (result.exit_code, names(tmp_path)) == (2, [])
    assert message in result.stderr


def test_too_little_memory_and_no_frames(folder, tmp_path):
    with pytest.raises(tilehdr.ResourceError, match="needs at least"):
        tilehdr.video(folder, tmp_path / "a.zarr", memory="200MB")
    with pytest.raises(tilehdr.InputError, match="holds no RAW"):
        tilehdr.video(tmp_path, tmp_path / "a.zarr")


def test_arguments_of_the_wrong_kind(folder, tmp_path):
    for wrong in ({"settings": {"fps": 25}}, {"client": "tcp://127.0.0.1:1"}, {"progress": True}, {"output": 3}):
        with pytest.raises(tilehdr.InputError, match="cannot be"):
            tilehdr.video(folder, **{"output": tmp_path / "a.zarr"} | wrong)
    with pytest.raises(tilehdr.InputError, match="settings cannot be"):
        tilehdr.stream([], {"window": 3})
