"""A card holds many brackets."""

from pathlib import Path

import numpy as np
import psutil
import pytest

from tests.support.cards import run, write_bracket
from tests.support.faults import scene
from tilehdr.batch import merging

TIMES = (0.004, 0.001, 0.016)


@pytest.fixture
def light():
    return scene()[100:164, 80:176]


def grouping(folder):
    found = run("batch", folder, "--dry-run")
    return [[int(Path(frame).stem[4:]) for frame in bracket["frames"]] for bracket in found["brackets"]]


@pytest.mark.parametrize(
    "clock", [{}, {"DateTimeOriginal": "2020:01:01 00:00:00"}, {"DateTimeOriginal": None}], ids=str
)
def test_grouping_long_exposures_with_short_pauses(tmp_path, light, clock):
    for index in range(4):
        write_bracket(tmp_path, 3 * index, light / 1000, (6, 2, 0.5), start=12.1 * index, **clock)
    assert grouping(tmp_path) == [[0, 1, 2], [3, 4, 5], [6, 7, 8], [9, 10, 11]]


@pytest.mark.parametrize("order", [(0, -3, -2, -1, 1, 2, 3), (0, -3, -2, -1, 0, 1, 2, 3), (0, 0, -2, 2)], ids=str)
def test_grouping_odd_orders_around_a_stray(tmp_path, light, order):
    times = [2**stop / 250 for stop in order]
    write_bracket(tmp_path, 0, light, times)
    write_bracket(tmp_path, 10, light, [1 / 250], start=4)
    write_bracket(tmp_path, 20, light, times, start=8)
    assert grouping(tmp_path) == [list(range(first, first + len(order))) for first in (0, 20)]


@pytest.mark.parametrize("changed", [{"ISOSpeedRatings": (100, 400, 1600)}, {"FNumber": (16, 8, 4)}], ids=str)
def test_grouping_by_iso_or_aperture(tmp_path, light, changed):
    ((name, values),) = changed.items()
    for number in range(6):
        write_bracket(tmp_path, number, light, [0.01], **{name: values[number % 3]})
    assert grouping(tmp_path) == [[0, 1, 2], [3, 4, 5]]


def test_memory_is_flat_over_a_hundred_brackets(tmp_path, light, monkeypatch):
    for index in range(100):
        write_bracket(tmp_path, 3 * index + 1, light, TIMES, start=10 * index)
    merge, resident = merging._merge, []

    def measured(*arguments):
        merge(*arguments)
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        resident.append(sum(process.memory_info().rss for process in family))

    monkeypatch.setattr(merging, "_merge", measured)
    run("batch", tmp_path, "-o", tmp_path / "out", "--workers", 1)
    assert len(resident) == len(list((tmp_path / "out").iterdir())) == 100
    # Keeping just each bracket's stack and result would add 10 MB.
    assert np.median(resident[-20:]) - np.median(resident[10:30]) < 4e6
