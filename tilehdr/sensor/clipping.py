"""Where each plane really saturates, which is often below the white level that the file states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tilehdr.sensor.response import Response

BAND = 0.005  # the width of a pile, as a share of its height above black
LEAST_CELLS = 6


@dataclass(frozen=True)
class Plateau:
    """The brightest cells of a plane, piled up at one value: saturation, or just an even surface."""

    level: float  # its lower edge
    spread: float  # of single pixels
    cells: int


def find_plateaus(overview: np.ndarray, black: Sequence[float], pixels: int) -> list[Plateau | None]:
    """Each plane's plateau, if it has one. `pixels` is the number in a cell."""
    plateaus = []
    for means, maxima, zero in zip(overview[0], overview[1], black, strict=True):
        # Means pass over hot pixels above the clip level; maxima see highlights too small to fill a cell.
        plateaus.append(_pile(means, zero, pixels, BAND) or _pile(maxima, zero, 1, BAND / 8))
    return plateaus


def clip_levels(
    responses: Sequence[Response],
    overviews: Sequence[np.ndarray],
    plateaus: Sequence[Sequence[Plateau | None]],
    group: Sequence[int],
) -> list[tuple[float, ...]]:
    """The clip levels of the frames in `group`, which share an ISO. `responses` hold the stated ones."""
    planes = range(len(responses[0].black))
    tops = {frame: [_ranked(overviews[frame][0, plane], LEAST_CELLS) for plane in planes] for frame in group}
    found: list[list[float]] = [[] for _ in planes]
    for frame in group:
        for plane, plateau in enumerate(plateaus[frame]):
            if plateau is None or plateau.level >= responses[frame].clip[plane]:
                continue
            exceeded = any(tops[other][plane] > plateau.level * (1 + 4 * BAND) for other in group)
            if not exceeded and _saturated(plateau, plane, frame, responses, overviews):
                found[plane].append(plateau.level)
    levels = [min(own, default=np.inf) for own in found]
    if np.isfinite(common := min(levels)):
        # A plane with too few clipped pixels to pile up still stops where the others do.
        for plane in planes:
            peak = max(_ranked(overviews[frame][1, plane], 1) for frame in group)
            if not found[plane] and common <= peak <= common * (1 + BAND):
                levels[plane] = common
    return [tuple(map(min, responses[frame].clip, levels)) for frame in group]


def _ranked(values: np.ndarray, rank: int) -> float:
    return float(_brightest(values, rank).min(initial=np.inf))


def _brightest(values: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` values from the top, in no order, without NaN."""
    negated = -values.ravel()  # NaN sorts last
    if count < negated.size:
        negated = np.partition(negated, count - 1)[:count]
    return -negated[np.isfinite(negated)]


def _pile(values: np.ndarray, black: float, pixels: int, band: float) -> Plateau | None:
    top = _ranked(values, LEAST_CELLS)
    if not black < top < np.inf:
        return None
    width = band * (top - black)
    near = values[values > top - 4 * width]
    pile = near[np.abs(near - top) <= width]
    # A tail thins out towards its end. A pile is denser than what lies below it.
    if len(pile) < max(LEAST_CELLS, np.count_nonzero(near < top - width) / 2):
        return None
    centre = float(np.median(pile))
    spread = 1.48 * float(np.median(np.abs(pile - centre))) * pixels**0.5
    return Plateau(centre - 4 * spread, spread, len(pile))


def _saturated(
    plateau: Plateau, plane: int, frame: int, responses: Sequence[Response], overviews: Sequence[np.ndarray]
) -> bool:
    """An even surface has its share of noise, and is as bright as the shorter frames say. Saturation is neither."""
    response = responses[frame]
    height = plateau.level - response.black[plane]
    if height < response.span / 64:
        return False
    sigma = np.sqrt(response.gain[plane] * height + response.read_variance[plane])
    if sigma > 2 and plateau.spread < sigma / 3:
        return True
    for other, overview in zip(responses, overviews, strict=True):
        if other.exposure < response.exposure / 1.2:
            signal = _ranked(overview[0, plane], -(-plateau.cells // 2)) - other.black[plane]
            signal -= 3 * np.sqrt(other.gain[plane] * max(signal, 0) + other.read_variance[plane])
            if signal * response.exposure / other.exposure > 1.15 * height:
                return True
    return False


def find_floor(windows: Sequence[np.ndarray], black: Sequence[float], span: float) -> float | None:
    """The value near black at which the sensor cuts its noise off, if it does: values pile up there."""
    values = np.concatenate([window[:, ::2, ::2].ravel() for window in windows])
    least = -_ranked(-values.astype(np.float32), 1)
    if not abs(least - min(black)) <= span / 1024:
        return None
    above = values[(values > least) & (values < least + span / 64)]
    piled = np.count_nonzero(values == least)
    return least if len(above) and piled > max(LEAST_CELLS, np.count_nonzero(above == above.min())) else None
