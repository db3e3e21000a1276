"""Running the command in this process, and folders of brackets for it to find."""

import json
from datetime import datetime, timedelta

import numpy as np
from click.testing import CliRunner

from tests.support.raw_files import write_raw
from tilehdr.cli.main import cli
from tilehdr.simulate.camera import Sensor

NOON = datetime(2025, 6, 21, 12)


def run(*arguments, status=0):
    """The command's summary as JSON, with its warnings or its error."""
    result = CliRunner().invoke(cli, [*map(str, arguments), "--json"])
    assert result.exit_code == status, result.output
    return json.loads(result.stdout)


def write_bracket(folder, first, light, seconds, start=0.0, pause=0.3, **tags):
    """IMG_`first`.dng and on. Light 1 reaches white in 1 ms. Returns the paths."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for number, time in enumerate(seconds, first):
        raw = Sensor.of("low").expose(np.float32(light * time * 1000), np.random.default_rng(number))
        taken = f"{NOON + timedelta(seconds=start):%Y:%m:%d %H:%M:%S}"
        paths.append(write_raw(folder / f"IMG_{number:04}.dng", raw, time, **{"DateTimeOriginal": taken} | tags))
        start += time + pause
    return paths
