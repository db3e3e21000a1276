import runpy
from pathlib import Path

import numpy as np
import OpenImageIO
import pytest

from tilehdr.simulate.landscape import landscape

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.fixture
def scores(tmp_path, monkeypatch, capsys):
    def run(*arguments):
        OpenImageIO.ImageBuf(np.ascontiguousarray(landscape((128, 160)))).write(str(tmp_path / "lake.exr"))
        monkeypatch.syspath_prepend(BENCHMARKS)
        monkeypatch.setattr("sys.argv", ["quality.py", str(tmp_path), *arguments])
        runpy.run_path(str(BENCHMARKS / "quality.py"), run_name="__main__")
        rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
        return {row[0]: float(row[1]) for row in rows}

    return run


def test_the_default_leads_its_peers(scores, program):
    program("hdrmerge")
    table = scores("--only", "balanced|HDRMerge|MTB")
    assert table["--preset balanced"] > 3 + max(table["HDRMerge"], table["Our weighted mean after AlignMTB"]) > 25


def test_the_experiments_show_what_filling_gains(scores):
    table = scores("--experiments", "--crop", "96", "--only", "paper$|fill")
    assert table["--method paper"] > table["--method paper --no-fill-clipped"] + 2
