"""Tiny clips with known truth, and ways to run jobs on them."""

import json
import os
import signal
import sys
from functools import cache, cached_property
from pathlib import Path

import av
import numpy as np
import xarray

import tilehdr
from tests.support.jobs import LEVELS, at
from tilehdr.clip.footage import ArrayFootage
from tilehdr.clip.settings import VideoSettings
from tilehdr.clip.sliding_window import open_sliding_window
from tilehdr.simulate.files import write_raw_dng
from tilehdr.simulate.shoot import Shoot

SHAPE = (64, 96)


class Clip:
    """A hand-held clip with a moving subject, unless the arguments say otherwise."""

    def __init__(self, frames=10, evs=(0, 3), shape=SHAPE, **shoot):
        self.shoot = Shoot(shape, evs=evs, frames=frames, **{"shake": 1.0, "speed": 2.0, **shoot})
        self.raws, self.seconds = np.array(self.shoot.raws()), self.shoot.seconds

    def write(self, folder, seconds=None):
        """As DNG files whose names only sort rightly as numbers."""
        folder.mkdir(parents=True)
        for index, (raw, time) in enumerate(zip(self.raws, seconds or self.seconds, strict=True)):
            write_raw_dng(folder / f"frame{index}.dng", raw, self.shoot.sensor, time)
        return folder

    @cached_property
    def light(self):
        """What the clip gives frame by frame, with each frame's exposure stated."""
        return streamed(labelled(self.raws, self.seconds))


@cache
def usual_clip():
    return Clip(14)


def labelled(raws, seconds):
    return xarray.DataArray(raws, dims=("time", "y", "x"), coords={"exposure": ("time", seconds)}, attrs=LEVELS)


def streamed(frames, **settings):
    return np.array([frame.values for frame in tilehdr.stream(frames, **LEVELS | settings)])


def sliding_window_of(frames, warn=lambda message: None, **settings):
    settings = VideoSettings(**LEVELS | settings)
    return open_sliding_window(ArrayFootage(frames, settings), len(frames), settings, warn)


def light_in(path):
    return xarray.open_zarr(path).radiance.values


def count_frames(path):
    with av.open(path) as movie:
        return sum(1 for _ in movie.decode())


def names(folder):
    return sorted(entry.name for entry in folder.iterdir())


def _run_until_killed(clip, outputs, fraction):
    kill = at("frames", fraction, lambda: os.kill(os.getpid(), signal.SIGKILL))
    tilehdr.video(clip, outputs, workers=1, progress=kill)


def killed_command(clip, outputs, fraction):
    """The command and the folder of a process that kills itself when so much of the frames is done."""
    job = json.dumps([str(clip), list(map(str, outputs)), fraction])
    return [sys.executable, "-m", "tests.support.clips", job], Path(__file__).parents[2]


if __name__ == "__main__":
    _run_until_killed(*json.loads(sys.argv[1]))
