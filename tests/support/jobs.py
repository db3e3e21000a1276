"""Small brackets on disk, and ways to run jobs on them."""

import json
import subprocess
import sys
from functools import cached_property
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import tilehdr
from tilehdr.cli.main import cli
from tilehdr.readers.zarr_result import open_result
from tilehdr.simulate.files import write_dngs
from tilehdr.simulate.shoot import Shoot

STAGES = ("read", "calibrate", "align", "fuse", "export")
TILEHDR = (sys.executable, "-m", "tilehdr")
LEVELS = {"pattern": "RGGB", "black": 512, "white": 16383}
STRIP = (66, 6202)  # few pixels, but seven parts to align and seven to fuse


class Bracket:
    """A hand-held bracket with a moving subject, as DNG files."""

    def __init__(self, folder, shape=(130, 202), **shoot):
        self.folder = Path(folder)
        self.shoot = Shoot(shape, **{"shake": 2.0, "speed": 5.0, **shoot})
        self.paths = [str(path) for path in write_dngs(self.shoot, self.folder)]

    @cached_property
    def light(self):
        """What an unbroken run in memory gives."""
        return merged(self.paths)


def merged(frames, **settings):
    return tilehdr.merge(frames, **settings).to_xarray().values


def light_in(path):
    return open_result(str(path)).pixels[...]


def assert_same_light(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-7)


def command(*arguments):
    """Run the command line in this process."""
    return CliRunner().invoke(cli, [str(argument) for argument in arguments], catch_exceptions=False)


def command_json(*arguments):
    result = command(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def run_tilehdr(*arguments, prefix=(), **options):
    """Run the command line as a process of its own."""
    words = [*prefix, *TILEHDR, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=300, **options)


class Stop(Exception):
    """Stands for whatever ends a run early."""


def at(stage, fraction, action):
    """A progress callback that acts once, when a stage has come this far."""
    done = []

    def progress(name, reached):
        if name == stage and reached >= fraction and not done:
            done.append(True)
            action()

    return progress


def stop():
    raise Stop


def the_store(folder):
    (store,) = Path(folder).glob("tilehdr-*.work")
    return store


def chunk_times(store, array=""):
    """When each chunk of a work store was written."""
    files = (store / "arrays" / array).rglob("*")
    return {file: file.stat().st_mtime_ns for file in files if file.name.isdigit() and file.is_file()}


def start_killed_merge(paths, output, stage, fraction, delay, signal="SIGKILL", **settings):
    """Start a merge in a process that signals itself `delay` seconds after a stage has come this far."""
    job = json.dumps([paths, str(output), stage, fraction, delay, signal, settings])
    root = Path(__file__).parents[2]
    return subprocess.Popen([sys.executable, "-m", "tests.support.jobs", job], cwd=root, stderr=subprocess.PIPE)


def _merge_until_signal(paths, output, stage, fraction, delay, name, settings):
    import os
    import signal
    import threading

    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs inherit it ignored.

    def send():
        os.kill(os.getpid(), getattr(signal, name))

    action = threading.Timer(delay, send).start if delay else send
    tilehdr.merge(paths, output, progress=at(stage, fraction, action), **settings)


if __name__ == "__main__":
    _merge_until_signal(*json.loads(sys.argv[1]))
