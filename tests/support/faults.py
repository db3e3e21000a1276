"""A bracket with a fault in it, merged by the command."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from tests.support.cards import run
from tests.support.raw_files import write_raw
from tilehdr.readers.dng import open_merged
from tilehdr.sensor.layout import Layout
from tilehdr.simulate.camera import NEUTRAL, Sensor
from tilehdr.simulate.shoot import Shoot

SHAPE = (256, 256)
EVS = (-2, 0, 2)
GAINS = (1, 4, 16)


@cache
def _scene(pattern):
    return Shoot(SHAPE, sensor=Sensor.of("none", pattern)).truth()


def scene(pattern="RGGB"):
    """Light, with 1 at the white of the shortest exposure."""
    return _scene(pattern).copy()


def grey(level, pattern="RGGB"):
    """What the sensor sees of a grey surface, given as one level or one for each pixel."""
    layout = Layout(pattern)
    tint = np.reshape([NEUTRAL["RGB".index(colour)] for colour in pattern], (layout.period,) * 2)
    return np.float32(np.tile(tint, (SHAPE[0], SHAPE[1]))[: SHAPE[0], : SHAPE[1]] * level)


def ramp(low, high):
    return np.broadcast_to(np.geomspace(low, high, SHAPE[1]), SHAPE)


def disc(radius):
    y, x = np.ogrid[: SHAPE[0], : SHAPE[1]]
    return np.hypot(y - 128, x - 128) < radius


def expose(light, gains=GAINS, noise="low", seed=0):
    sensor = Sensor.of(noise) if isinstance(noise, str) else noise
    rng = np.random.default_rng(seed)
    return [sensor.expose(np.float32(light * gain), rng) for gain in gains]


def bias_by_level(merged, truth, layout=Layout("RGGB")):  # noqa: B008 (frozen)
    """The largest relative error of the mean, over the planes and each stop of light that has enough pixels."""
    errors = []
    for plane, true in zip(layout.split(merged), layout.split(truth), strict=True):
        stops = np.floor(np.log2(np.maximum(true, 1e-9)))
        bands = (stops == stop for stop in range(-9, 0))
        errors += [plane[band].mean() / true[band].mean() - 1 for band in bands if band.sum() > 150]
    return np.abs(errors).max()


@dataclass
class Bench:
    folder: Path
    summary: dict | None = None

    @property
    def output(self):
        return self.folder / "out.dng"

    def write(self, raws, each=None, name="frame", **tags):
        """`each` holds tags that differ: for a name, a value for each frame."""
        each = {"seconds": [gain / 1000 for gain in GAINS]} | (each or {})
        return [
            write_raw(self.folder / f"{name}{n}.dng", raw, **tags | {tag: values[n] for tag, values in each.items()})
            for n, raw in enumerate(raws)
        ]

    def merge(self, frames, *flags):
        """The merged light, read back from the DNG."""
        self.summary = run("merge", *frames, "-o", self.output, "--overwrite", *flags)
        return self.result.pixels[:, :]

    @property
    def result(self):
        return open_merged(self.output)

    def refusal(self, frames, *flags):
        error = run("merge", *frames, "-o", self.output, *flags, status=2)["error"]
        assert not self.output.exists()
        return error
