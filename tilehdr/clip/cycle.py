"""The cycle of exposures, and each frame's phase in it, from the changes between consecutive frames.

A clip is a walk through the cycle. Viterbi's algorithm finds the cheapest one, in which leaving the order (a dropped
frame) and an unexplained change (a cut, a flash) each have a cost.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

Cycle = tuple[float, ...]  # the stops at each phase

LONGEST = 6
CONSTANT: Cycle = (0.0,)
LEAST_SWING = 0.38  # stops; less is a flickering lamp
_DROP, _UNEXPLAINED, _PER_PHASE = 3.0, 6.0, 1.0  # the costs; the last is for each phase of a cycle
_STRAY, _STRAY_SHARE = 0.15, 0.1  # how far a step may be off: in stops, plus a share of its size
_OUT_OF_TURN = 0.01  # settles a tie, as between black frames, by counting


class Step(NamedTuple):
    """From one frame to the next."""

    stops: float
    confidence: float  # from 0 to 1


def find_cycle(steps: Sequence[Step]) -> Cycle:
    """The cycle that explains the steps best, turned so that it starts with the first frame."""
    cycle = min(_candidates(steps), key=lambda cycle: _walk(cycle, steps, 1).min() + _PER_PHASE * len(cycle))
    return tuple(np.roll(cycle, -find_phase(cycle, [], steps, 0)).tolist())


def find_phase(cycle: Cycle, before: Sequence[Step], after: Sequence[Step], index: int) -> int:
    """The phase of frame `index`, given the steps that lead to it and those that follow, both in the clip's order."""
    out_of_turn = np.arange(len(cycle)) != index % len(cycle)
    return int(np.argmin(_walk(cycle, before, 1) + _walk(cycle, after, -1) + _OUT_OF_TURN * out_of_turn))


def _candidates(steps: Sequence[Step]) -> Iterator[Cycle]:
    """Every run of frames that comes back to its first one's brightness, and a clip too short to come back."""
    yield CONSTANT
    levels = np.cumsum([0.0, *(step.stops for step in steps)])
    for length in range(2, LONGEST + 1):
        for start in range(len(levels) - length + 1):
            run = levels[start : start + length + 1] - levels[start]
            swing = np.ptp(run[:length])
            closes = abs(run[-1]) < 2 * _STRAY + _STRAY_SHARE * swing if len(run) > length else len(levels) == length
            # With more repeats than one, a lone flash would pass for a cycle.
            repeats = np.count_nonzero(np.abs(np.diff(run)) < LEAST_SWING / 2)
            if closes and swing > LEAST_SWING and repeats <= 1:
                yield tuple(run[:length].tolist())


def _walk(cycle: Cycle, steps: Sequence[Step], direction: int) -> np.ndarray:
    """The least cost of ending at each phase or, for direction -1, of starting there."""
    expected = -np.subtract.outer(cycle, cycle)  # from a row's phase to a column's
    in_order = np.roll(np.eye(len(cycle)), 1, axis=1)
    totals = np.zeros(len(cycle))
    for step in steps[::direction]:
        misfit = np.square((step.stops - expected) / (_STRAY + _STRAY_SHARE * np.abs(expected)))
        costs = step.confidence * (np.minimum(misfit, _UNEXPLAINED) + _DROP * (1 - in_order))
        totals = (totals + (costs.T if direction > 0 else costs)).min(axis=1)
    return totals
