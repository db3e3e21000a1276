import random

import pytest

from tilehdr.batch.grouping import ShotSettings, find_brackets

ORDERS = [
    (-2, 0, 2),
    (0, -2, 2),
    (1, 0, -1),
    (-2, 0, -4),
    (0, -1, 1, -2, 2),
    (0, -4, -2, 2, 4),
    (0, -3, -2, -1, 1, 2, 3),
    (0, -3, -2, -1, 0, 1, 2, 3),
    (0, -2, 0, 2),
    (-2, -2, 0, 0, 2, 2),
    (0, 1, 2, 3, 4, 5),
    (-0.33, 0, 0.33),
    (0, -3, 1),
    (0, 3),
]
STRAY = (0.6,)


def shoot(sets, pause=30.0, within=0.3, base=lambda: -7):
    """Shots on a clock of whole seconds, and the brackets among them. A `pause` of None stops the clock."""
    shots, brackets, clock = [], [], 1e9
    for stops in sets:
        if len(stops) > 1:
            brackets.append(list(range(len(shots), len(shots) + len(stops))))
        metered = base()
        for stop in stops:
            seconds = 2 ** (metered + stop)
            shots.append(ShotSettings(metered + stop, seconds, 1e9 if pause is None else float(int(clock))))
            clock += seconds + within
        clock += pause or 0
    return shots, brackets


@pytest.mark.parametrize("pause", [None, 0, 3, 600])
@pytest.mark.parametrize("order", ORDERS, ids=str)
def test_any_order_with_a_stray_anywhere(order, pause):
    for place in range(5):
        sets = [order] * 4
        sets.insert(place, (7.4,))
        shots, brackets = shoot(sets, pause, base=lambda: -9)
        assert find_brackets(shots) == brackets


@pytest.mark.parametrize("pause", [None, 30])
@pytest.mark.parametrize("order", ORDERS, ids=str)
def test_one_or_two_brackets_alone(order, pause):
    for count in (1, 2):
        shots, brackets = shoot([order] * count, pause)
        assert find_brackets(shots) == brackets


def test_long_exposures_with_short_pauses():
    shots, brackets = shoot([(2.58, 1, -1)] * 4, pause=3, base=lambda: 0)
    assert find_brackets(shots) == brackets


def test_brackets_made_by_hand():
    shots, brackets = shoot([(-2, 0, 2), (-4, -2, 0, 2), STRAY, (0, 2, 4)], pause=90, within=12)
    assert find_brackets(shots) == brackets


def test_a_mixed_card_metered_afresh_for_each_scene():
    chance = random.Random(1)
    sets = [chance.choice([*ORDERS[:8], STRAY, STRAY, (0,) * 4]) for _ in range(200)]
    shots, brackets = shoot(sets, pause=20, base=lambda: chance.randint(-33, -12) / 3)
    assert find_brackets(shots) == brackets


def test_snapshots_are_no_brackets():
    chance = random.Random(2)
    times = sorted(chance.uniform(0, 6 * 3600) for _ in range(200))
    shots = [ShotSettings(chance.randint(-30, -18) / 3, 0.01, 1e9 + 10 * n + time) for n, time in enumerate(times)]
    assert sum(map(len, find_brackets(shots))) <= 6


def test_times_that_are_nonsense():
    chance = random.Random(3)
    shots, brackets = shoot([(0, -2, 2)] * 4)
    assert find_brackets([shot._replace(taken=chance.uniform(1e9, 2e9)) for shot in shots]) == brackets


def test_names_out_of_order():
    shots, _ = shoot([(0, -2, 2)] * 3)
    assert find_brackets(shots[4:] + shots[:4]) == [[5, 6, 7], [8, 0, 1], [2, 3, 4]]


def test_without_exposures_time_alone_decides():
    shots, brackets = shoot([(0,) * 3, STRAY, (0,) * 5])
    assert find_brackets([shot._replace(stops=None) for shot in shots]) == brackets
    assert find_brackets([ShotSettings(None, None, None)] * 6) == []


@pytest.mark.parametrize("pause", [None, 30])
@pytest.mark.parametrize("lost", range(9))
def test_an_unreadable_shot_keeps_its_place(lost, pause):
    shots, brackets = shoot([(0, -2, 2)] * 3, pause)
    shots[lost] = ShotSettings(None, None, None)
    assert find_brackets(shots) == brackets


def test_a_forced_size():
    assert find_brackets([ShotSettings(None, None, None)] * 7, size=3) == [[0, 1, 2], [3, 4, 5]]
    shots, brackets = shoot([(-2, 0, 2), STRAY, (-2, 0, 2)])
    assert find_brackets(shots, size=3) == brackets
    assert find_brackets(shoot([(-2, 0, 2)] * 4)[0], size=6) == [list(range(6)), list(range(6, 12))]
    assert find_brackets(shots, size=1) == [[index] for index in range(7)]


def test_a_folder_with_one_ladder_dialled_by_hand_is_one_bracket():
    shots = [
        ShotSettings(-stops, 2.0**-stops, 1000 + 17 * index) for index, stops in enumerate((0, 2, 4, 6, 8, 11, 13))
    ]
    assert find_brackets(shots) == [list(range(7))]
