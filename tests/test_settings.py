from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tilehdr import InputError, Settings
from tilehdr.settings import changed, merge_settings


@pytest.mark.parametrize(
    ("name", "typed", "meant"),
    [
        ("memory", "2 GiB", 2**31),
        ("reference", "2", 2),
        ("reference", "Auto", "auto"),
        ("crop", "10, 20, 300, 400", (10, 20, 300, 400)),
        ("crop", "300x400+10+20", (10, 20, 300, 400)),
        ("crop", np.array([10, 20, 300, 400]), (10, 20, 300, 400)),
        ("black", np.array(512), "512"),
        ("preset", "BEST", "best"),
        ("workers", np.int64(3), 3),
        ("exposures", np.array([0.5, 2]), ("0.5", "2.0")),
        ("work_dir", Path("work"), "work"),
        ("depth", 16, "16"),
        ("white_balance", 5500, "5500"),
        ("white_balance", np.array([2, 1, 1.5]), "2.0,1.0,1.5"),
    ],
)
def test_values_are_taken_as_people_give_them(name, typed, meant):
    settings = Settings(**{name: typed})
    assert getattr(settings, name) == meant and replace(settings) == settings


@pytest.mark.parametrize(
    ("name", "value"),
    [("strength", -1), ("strength", float("nan")), ("tile", 1.5), ("workers", True), ("wrap", "no"), ("reference", -1),
     ("crop", "1,2,0,4"), ("crop", (1, 2, 3)), ("method", "mean"), ("quality", 0)],
)  # fmt: skip
def test_a_bad_value_is_named(name, value):
    with pytest.raises(InputError, match=f"{name} cannot be"):
        Settings(**{name: value})


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'strength'"):
        changed(Settings(), {"strenght": 2}, "merge")


def test_only_what_shapes_the_light_is_in_the_fingerprint():
    same = Settings(tile=256, workers=1, memory="1GB", ev=1, overwrite=True, report="a.html", work_dir="w")
    assert merge_settings(same) == merge_settings(Settings())
    for change in ({"strength": 2}, {"wrap": True}, {"black": 3}, {"tau": 2}, {"crop": "0,0,2,2"}, {"align": False}):
        assert merge_settings(Settings(**change)) != merge_settings(Settings())
