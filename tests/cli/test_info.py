import numpy as np
import pytest

from tests.support.jobs import command, command_json
from tilehdr.simulate.files import write_raw_dng
from tilehdr.simulate.shoot import Shoot


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    """The long frame's file states a quarter of a stop too little, and all clip below their stated white."""
    folder, shoot = tmp_path_factory.mktemp("frames"), Shoot((260, 400), evs=(0, 3, 6), shake=3, sensor="low")
    for index, (raw, error) in enumerate(zip(shoot.raws(), (1, 1, 2**-0.25), strict=True)):
        write_raw_dng(folder / f"{index}.dng", np.minimum(raw, 14300), shoot.sensor, shoot.seconds[index] * error)
    return sorted(folder.iterdir())


def test_json_holds_what_was_read_and_measured_and_the_plan(paths):
    info = command_json("info", *paths)
    long = info["frames"][2]
    assert (info["width"], info["height"], info["pattern"], info["reference"]) == (400, 260, "RGGB", 1)
    assert long["read"]["exposure"] == pytest.approx(64 * 2**-0.25, rel=1e-3) and long["read"]["white"] == [16383] * 4
    assert long["measured"]["exposure"] == pytest.approx(64, rel=0.02) and 0.5 < long["measured"]["shift"] < 8
    assert info["plan"]["memory"] > 0 and info["plan"]["parts"]["calibrate"] == 1


def test_the_text_names_each_disagreement_and_nothing_is_written(paths):
    text = command("info", *paths, "-o", paths[0].parent / "out.dng").stdout
    assert "2.dng: the exposure is stated as +2.75 EV, and measures +" in text
    assert "Every frame: white is stated as 16383, and measures 14" in text
    assert "0.dng: the exposure" not in text and "Plan: up to" in text
    assert sorted(paths[0].parent.iterdir()) == paths
