"""A video job's work store and a clip's zarr of format version 1, which every later tilehdr must still open.

They were made from four simulated frames of 48 × 32, with `frames="1:"` and `fps=25`. Never make them again.
"""

import io
import shutil
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import xarray

from tests.support.clips import Clip, light_in
from tests.support.jobs import command_json
from tilehdr.clip.plan import ClipPlan
from tilehdr.storage.work_folder import find_store
from tilehdr.writers.movie import CODECS, LightLevels, SegmentEncoder, Still


@pytest.fixture
def old(tmp_path):
    return Path(shutil.copytree(Path(__file__).parent / "version1" / "video", tmp_path / "old"))


def pictures_in(path):
    with av.open(path) as movie:
        return np.array([frame.to_ndarray() for frame in movie.decode()])


def unfinish(old, outputs, **changes):
    """Take a store back to before its export, and point its plan at other places."""
    store = find_store(str(old))
    store.save("plan", replace(ClipPlan.of(store), outputs=tuple(map(str, outputs)), **changes))
    store.discard("finished")


def test_the_zarr_opens():
    clip = xarray.open_zarr(Path(__file__).parent / "version1" / "video" / "clip.zarr")
    about = clip.attrs["tilehdr"]
    assert (about["format"], about["version"], about["fps"]) == ("clip", 1, "25")
    assert clip.radiance.sizes == {"time": 3, "y": 32, "x": 48}
    np.testing.assert_allclose(clip.time, [0.04, 0.08, 0.12])


def test_the_encoded_runs_are_joined(old):
    unfinish(old, [old / "new.mp4"])
    command_json("finish", old)
    np.testing.assert_array_equal(pictures_in(old / "new.mp4"), pictures_in(old / "clip.mp4"))
    assert [stage["missing"] for stage in command_json("status", old)["stages"]] == [[], []]


def test_new_runs_have_the_headers_of_the_old_that_they_may_be_joined_to(old):
    encoder = SegmentEncoder(CODECS["h264"], Fraction(25), 1)
    encoder.add(Still(np.zeros((32, 48, 3), np.uint16), LightLevels()))
    with av.open(io.BytesIO(encoder.finish())) as new, av.open(old / "clip.mp4") as kept:
        assert new.streams[0].codec_context.extradata == kept.streams[0].codec_context.extradata


def test_the_plan_still_gives_that_zarr(old):
    frames = sorted(Clip(4, shape=(32, 48)).write(old / "frames").iterdir())
    entries = ClipPlan.of(find_store(str(old))).entries
    moved = tuple(replace(entry, source=str(path)) for entry, path in zip(entries, frames, strict=True))
    unfinish(old, [old / "new.zarr"], entries=moved)
    command_json("part", old, "frames", 0)
    command_json("finish", old)
    new, kept = (xarray.open_zarr(old / name) for name in ("new.zarr", "clip.zarr"))
    assert kept.attrs["tilehdr"].keys() <= new.attrs["tilehdr"].keys()
    xarray.testing.assert_equal(new.time, kept.time)
    assert np.median(light_in(old / "new.zarr") / light_in(old / "clip.zarr")) == pytest.approx(1, abs=0.01)
