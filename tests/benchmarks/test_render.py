import runpy
import sys
from pathlib import Path

import pytest

BENCHMARK = Path(__file__).parents[2] / "benchmarks" / "render.py"


def test_the_demosaic_leads_ahd_on_real_scenes(shared, monkeypatch, capsys):
    scenes = [str(shared / "data" / "scenes" / f"{name}.exr") for name in ("Desk", "MtTamWest")]
    monkeypatch.setattr("sys.argv", ["render.py", "demosaic", *scenes])
    monkeypatch.setitem(sys.modules, "colour_demosaicing", None)  # which is slow, and only in the bench extra
    with pytest.raises(SystemExit) as ending:
        runpy.run_path(str(BENCHMARK), run_name="__main__")
    assert ending.value.code == 0
    ahd_scores = [float(row.split()[-2]) for row in capsys.readouterr().out.splitlines()[2:]]
    assert len(ahd_scores) == 2 and min(ahd_scores) > 40  # or AHD was not given a fair chance
