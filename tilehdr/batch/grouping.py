"""Cut a camera's sequence of shots into brackets, from their exposures and times.

Every way of cutting has a cost, in units of one stray shot, and the cheapest wins. A bracket is cheap if its exposures
are a ladder in an order that cameras use, if its pattern recurs, and if it stands apart in time. No single clue is
needed, so clocks that are coarse or wrong and patterns that are odd each leave the others to decide.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise
from math import copysign, inf, log2
from statistics import fmean
from typing import NamedTuple

_LONGEST = 32  # shots in a bracket that is found without being told its size
_SAME = 0.17  # stops: half of a camera's smallest step
_QUICK, _SLOW = 3.0, 20.0  # seconds between the shots of a camera's own bracket, and of one made by hand
_BREAK = 600.0  # seconds of pause, beyond which a run that is no bracket is not lengthened

# Costs of each bracket.
_BRACKET = 0.8
_PAIR = 0.55  # if it has only two shots
_REPEAT = 0.7  # for each exposure that comes again
_UNEVEN = 0.25  # for each shot, if the exposures are no ladder
_MOST_REWARD = 1.2  # taken off for standing apart in time
_FORCED_STRAY = 3.0  # of a stray, where the brackets' size is given

# Costs of a pattern, shared among the brackets that have it. Cameras mostly shoot odd numbers.
_LADDER, _EVEN_LADDER, _TWO_RUNGS = 1.8, 2.3, 1.2
_NO_LADDER, _NO_LADDER_A_SHOT = 1.2, 0.4


class ShotSettings(NamedTuple):
    """What a header says about one shot; None where it is silent."""

    stops: float | None  # log2 of time · ISO / f²
    seconds: float | None
    taken: float | None


class _Candidate(NamedTuple):
    start: int
    pattern: tuple[object, ...]
    novelty: float  # the cost of its pattern
    cost: float  # all the rest


def find_brackets(shots: Sequence[ShotSettings], size: int | None = None) -> list[list[int]]:
    """The indices in each bracket, of shots given in the order of their names. Strays are in none."""
    by_name = list(range(len(shots)))
    orders = [by_name]
    if (by_time := _by_time(shots)) != by_name:  # the camera's counter wrapped round, or files were renamed
        orders.insert(0, by_time)
    _, brackets = min((_cut(shots, order, size, timed=True) for order in orders), key=lambda cut: cut[0])
    if size is None and 2 * sum(map(len, brackets)) < len(shots):
        # Times are wrong if a pattern that they break up covers nearly everything.
        _, untimed = _cut(shots, by_name, size, timed=False)
        if len(untimed) > 1 and sum(len(bracket) for bracket in untimed if len(bracket) > 2) >= 0.8 * len(shots):
            return untimed
    return brackets


def _by_time(shots: Sequence[ShotSettings]) -> list[int]:
    """A shot without a time stays after the one before it."""
    times, last = [], next((shot.taken for shot in shots if shot.taken), 0.0)
    for shot in shots:
        times.append(last := shot.taken or last)
    return sorted(range(len(shots)), key=times.__getitem__)


def _cut(
    shots: Sequence[ShotSettings], order: list[int], size: int | None, timed: bool
) -> tuple[float, list[list[int]]]:
    """The cheapest brackets of the shots in this order, and their cost."""
    ending = _candidates([shots[index] if timed else shots[index]._replace(taken=None) for index in order], size)
    # At first a pattern counts wherever it could be; then only where it was chosen.
    uses = Counter(candidate.pattern for candidates in ending for candidate in candidates)
    for _ in range(2):
        cost, chosen = _cheapest(ending, uses, _FORCED_STRAY if size else 1.0)
        uses = Counter(candidate.pattern for candidate, _ in chosen)
    return cost, [order[candidate.start : end] for candidate, end in chosen]


def _candidates(shots: Sequence[ShotSettings], size: int | None) -> list[list[_Candidate]]:
    """For each index, the runs that end before it and may be brackets."""
    stops, pauses = _filled_stops(shots), _pauses(shots)
    ending: list[list[_Candidate]] = [[] for _ in range(len(shots) + 1)]
    for start in range(len(shots)):
        for end in range(start + (size or 2), min(start + (size or _LONGEST), len(shots)) + 1):
            count = end - start
            found = _candidate(start, stops[start:end], pauses[start : end + 1], whole=count == len(shots))
            if size:  # Any run of the given size is better than strays.
                ending[end].append(found._replace(cost=min(found.cost, _FORCED_STRAY * size / 2)))
            elif found.cost < count:
                ending[end].append(found)
            elif (pauses[end - 1] or 0) > _BREAK:
                break
    return ending


def _cheapest(
    ending: list[list[_Candidate]], uses: Counter[tuple[object, ...]], stray: float
) -> tuple[float, list[tuple[_Candidate, int]]]:
    """Dynamic programming over where the last bracket ends. In a tie, strays come last."""
    best: list[tuple[float, _Candidate | None]] = [(0.0, None)]
    for candidates in ending[1:]:
        options: list[tuple[float, _Candidate | None]] = [(best[-1][0] + stray, None)]
        for each in candidates:
            options.append((best[each.start][0] + each.cost + each.novelty / max(uses[each.pattern], 1), each))
        best.append(min(options, key=lambda option: round(option[0], 6)))
    chosen, end = [], len(best) - 1
    while end:
        if last := best[end][1]:
            chosen.append((last, end))
        end = last.start if last else end - 1
    return best[-1][0], chosen[::-1]


def _candidate(start: int, stops: list[float], pauses: list[float | None], whole: bool) -> _Candidate:
    """`pauses` has the one before the first shot and the one after the last. `whole`: there are no other shots."""
    count = len(stops)
    levels: list[float] = []
    for value in sorted(stops):
        if not levels or value > levels[-1] + _SAME:
            levels.append(value)
    ranks = [sum(level <= value for level in levels) - 1 for value in stops]
    inside = max((pause for pause in pauses[1:-1] if pause is not None), default=None)
    cost = _BRACKET + _time_cost(inside, pauses[0], pauses[-1], whole)
    if len(levels) == 1:  # a burst, or shots without exposures: only time can show it
        is_burst = count > 2 and inside is not None and inside < _QUICK and cost < _BRACKET
        return _Candidate(start, (count,), _LADDER, cost if is_burst else inf)
    if levels[-1] - levels[0] < 3 * _SAME:
        return _Candidate(start, (count,), _LADDER, inf)

    runs = [(rank, len(list(run))) for rank, run in groupby(ranks)]
    rungs = [rank for rank, _ in runs] if len({length for _, length in runs}) == 1 else ranks  # several of each
    steps = [high - low for low, high in pairwise(levels)]
    # A ladder that was dialled by hand may skip a rung. That is safe to allow where the folder holds nothing else.
    is_even = max(steps) - min(steps) < max(0.3, fmean(steps) / 5, min(steps) if whole and count > 4 else 0)
    cost += _REPEAT * (len(rungs) - len(levels)) + _PAIR * (count == 2)
    if is_even and _is_usual_order(rungs) and (count > 2 or (inside or 0) < _QUICK):
        novelty = _TWO_RUNGS if count == 2 else _LADDER if len(rungs) % 2 else _EVEN_LADDER
        return _Candidate(start, (round(fmean(steps)), *ranks), novelty, cost)
    cost += _UNEVEN * count + log2(max((inside or 0) / _QUICK, 1))
    thirds = (round(3 * (value - stops[0])) for value in stops)
    return _Candidate(start, ("uneven", *thirds), _NO_LADDER + _NO_LADDER_A_SHOT * count, cost)


def _is_usual_order(ranks: list[int]) -> bool:
    """Rising or falling, perhaps after the metered exposure; or outwards from that one."""
    if len(set(ranks)) == len(ranks) and ranks in (sorted(ranks), sorted(ranks, reverse=True)):
        return True
    rest, middle = ranks[1:], max(ranks) / 2
    if middle < 1 or abs(ranks[0] - middle) > 0.5 or len(set(rest)) < len(rest):
        return False
    distances = [abs(rank - ranks[0]) for rank in rest]
    return rest in (sorted(rest), sorted(rest, reverse=True)) or distances == sorted(distances)


def _time_cost(inside: float | None, before: float | None, after: float | None, whole: bool) -> float:
    """Negative if the pauses around a bracket are longer than any in it, and positive if not."""
    around = min((pause for pause in (before, after) if pause is not None), default=_SLOW if whole else None)
    slowness = log2(max((inside or 0) / _SLOW, 1))
    if around is None or (inside is None and not whole):
        return slowness
    contrast = log2(((inside or 0) + _QUICK) / (around + _QUICK))
    # Clocks count whole seconds, so a difference of one means nothing.
    clear = max(abs(contrast) - log2(1 + 1 / _QUICK), 0)
    return max(copysign(clear, contrast), -_MOST_REWARD) + slowness


def _pauses(shots: Sequence[ShotSettings]) -> list[float | None]:
    """The idle seconds before each shot and after the last. Some cameras stamp a shot's start, some its end."""
    pauses: list[float | None] = [None] * (len(shots) + 1)
    if len({shot.taken for shot in shots if shot.taken}) > 1:
        for index, (one, other) in enumerate(pairwise(shots), 1):
            if one.taken and other.taken:
                # Noise reduction follows a long exposure with a dark one as long.
                busy = max(one.seconds or 0, other.seconds or 0) * (2 if (one.seconds or 0) > 10 else 1)
                pauses[index] = max(abs(other.taken - one.taken) - busy, 0)
    return pauses


def _filled_stops(shots: Sequence[ShotSettings]) -> list[float]:
    """A shot whose header is unreadable gets the exposure that its place in the neighbouring pattern suggests."""
    known = {index: shot.stops for index, shot in enumerate(shots) if shot.stops is not None}

    def guess(index: int) -> float:
        guesses = [(inf, 0.0)]
        for period in (period for period in range(-9, 10) if abs(period) > 1 and index + period in known):
            near = [other for other in range(index - 3, index + 4) if other in known and other + period in known]
            if near:
                misfit = fmean(abs(known[other] - known[other + period]) for other in near)
                guesses.append((misfit + 0.3 / len(near), known[index + period]))
        return min(guesses)[1]

    return [known[index] if index in known else guess(index) for index in range(len(shots))]
