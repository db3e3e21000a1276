import re
import runpy
import shutil
from pathlib import Path

import av
import numpy as np

from tests.support.clips import Clip
from tests.support.jobs import command_json

RECIPES = Path(__file__).parents[2] / "pipelines" / "video"


def test_the_job_file(tmp_path):
    Clip(5).write(tmp_path / "clip")
    command_json("run", shutil.copy(RECIPES / "clip.toml", tmp_path), "--frames", "0:3")
    assert sorted(path.name for path in (tmp_path / "graded").iterdir()) == [f"0000{index}.dng" for index in range(3)]
    with av.open(tmp_path / "clip-hdr10.mp4") as movie:
        (stream,) = movie.streams
        assert (stream.codec_context.name, stream.frames, stream.average_rate) == ("hevc", 3, 25)


def test_the_live_script(capsys):
    runpy.run_path(str(RECIPES / "live.py"), run_name="__main__")
    wall, lamp = np.float32(re.findall(r"wall (.+), lamp (.+)", capsys.readouterr().out)).T
    assert len(wall) == 12
    np.testing.assert_allclose(wall, wall[0], rtol=0.01)
    np.testing.assert_allclose(lamp, 0.62, atol=0.05)
