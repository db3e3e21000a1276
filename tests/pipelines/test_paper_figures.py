import runpy
from pathlib import Path

import cv2

RECIPE = Path(__file__).parents[2] / "pipelines" / "paper" / "figures.py"


def test_the_recipe_draws_each_experiment(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["figures.py", str(tmp_path), "--size", "72", "108", "--side", "24"])
    runpy.run_path(str(RECIPE), run_name="__main__")
    pictures = {path.stem: cv2.imread(str(path)) for path in tmp_path.iterdir()}
    assert set(pictures) == {"paper-ghosts", "paper-components", "paper-highlights"}
    assert all(picture.shape[1] > 3 * 48 and picture[6:54, 6:54].std() > 5 for picture in pictures.values())
