"""Where each plane really saturates, which is often below the white level that the file states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from tilehdr.sensor.model import SensorModel

BAND = 0.005  # the width of a pile, as a share of its height above black
LEAST_CELLS = 6
# A full well saturates each pixel at a level of its own. That mound is looked for in the top of the stated range.
MOUND_BINS = np.linspace(0.7, 1, 121)
LEAST_MOUND = 200  # cells
STRAYS = 8  # A clip level has this many cells for each that lies above it.
PILE_RANKS = (LEAST_CELLS, 24, 96, 384)  # A pile is looked for this many cells down from the brightest.
LOWEST_CLIP = 1 / 64  # of the span
SHORTER, BRIGHTER = 1.2, 1.15  # A frame this much shorter that shows this much more light proves saturation.
_SIGMAS_AT_HALF_HEIGHT, _SIGMA_PER_MAD = 2.355, 1.48  # of a Gaussian


@dataclass(frozen=True)
class Plateau:
    """The brightest cells of a plane, piled up at one value: saturation, or just an even surface."""

    level: float  # its lower edge
    spread: float  # of single pixels
    cells: int
    quiet: float = 1 / 3  # It is saturation if its spread is under this share of the noise.


def find_plateaus(overview: np.ndarray, model: SensorModel, pixels: int) -> list[Plateau | None]:
    """Each plane's plateau, if it has one. `pixels` is the number in a cell."""
    plateaus = []
    for means, maxima, black, white in zip(overview[0], overview[1], model.black, model.clip, strict=True):
        # Means pass over hot pixels above the clip level; maxima see highlights too small to fill a cell.
        pile = _largest_pile(means, black, pixels) or (_largest_pile(maxima, black, 1) if pixels > 1 else None)
        mound = _mound(means, maxima, black, white, pixels)
        plateaus.append(mound if mound and (not pile or mound.cells > STRAYS * pile.cells) else pile)
    return plateaus


def below_plateaus(model: SensorModel, plateaus: Sequence[Plateau | None]) -> SensorModel:
    """Take every plateau for saturation, as one must until the noise is known."""
    levels = [plateau.level if plateau else np.inf for plateau in plateaus]
    return replace(model, clip=tuple(map(min, model.clip, levels)))


def clip_levels(
    models: Sequence[SensorModel],
    overviews: Sequence[np.ndarray],
    plateaus: Sequence[Sequence[Plateau | None]],
    group: Sequence[int],
) -> list[tuple[float, ...]]:
    """Decide which plateaus are saturation.

    Parameters
    ----------
    models
        Of all frames, with their noise and the stated clip levels.
    overviews
        For each frame, (mean or maximum, plane, y, x) in sensor values.
    plateaus
        For each frame and plane, from `find_plateaus`.
    group
        The indices of frames that share an ISO, and so their clip levels.

    Returns
    -------
    list
        For each frame of `group`, the sensor value at which each plane saturates.
    """
    planes = range(len(models[0].black))
    found: list[list[float]] = [[] for _ in planes]
    for frame in group:
        for plane, plateau in enumerate(plateaus[frame]):
            if plateau is None or plateau.level >= models[frame].clip[plane]:
                continue
            ceiling = (plateau.level + 10 * plateau.spread) * (1 + 4 * BAND)
            above = max(np.count_nonzero(overviews[other][0, plane] > ceiling) for other in group)
            if above * STRAYS <= plateau.cells and _saturated(plateau, plane, frame, models, overviews):
                found[plane].append(plateau.level)
    levels = [min(own, default=np.inf) for own in found]
    if np.isfinite(common := min(levels)):
        # A plane with too few clipped pixels to pile up still stops where the others do.
        for plane in planes:
            peak = max(_ranked(overviews[frame][1, plane], 1) for frame in group)
            if not found[plane] and common <= peak <= common * (1 + BAND):
                levels[plane] = common
    return [tuple(map(min, models[frame].clip, levels)) for frame in group]


def _ranked(values: np.ndarray, rank: int) -> float:
    """The brightest value for a rank of 1, the next for 2, and so on."""
    return float(_brightest(values, rank).min(initial=np.inf))


def _brightest(values: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` values from the top, in no order, without NaN."""
    negated = -values.ravel()  # NaN sorts last
    if count < negated.size:
        negated = np.partition(negated, count - 1)[:count]
    return -negated[np.isfinite(negated)]


def _mound(means: np.ndarray, maxima: np.ndarray, black: float, white: float, pixels: int) -> Plateau | None:
    """A peak in the histogram that stands well above the levels below it, and has little above it."""
    edges = black + MOUND_BINS * (white - black)
    bright = means > edges[0]
    means, maxima = means[bright], maxima[bright]
    counts = np.histogram(means, edges)[0]
    peak = int(counts.argmax())
    if peak < 32 or counts[peak] < 3 * np.median(counts[peak - 32 : peak - 12]):
        return None
    centre, step = (edges[peak] + edges[peak + 1]) / 2, edges[1] - edges[0]
    sigma = np.count_nonzero(counts[peak - 32 :] > counts[peak] / 2) * step / _SIGMAS_AT_HALF_HEIGHT
    inside = np.abs(means - centre) < 2 * sigma + step
    cells = int(inside.sum())
    if cells < max(LEAST_MOUND, STRAYS * np.sum(means > centre + 20 * step)):
        return None
    spread = sigma
    if pixels > 1:  # Blom's estimate of how many σ the greatest of a cell's pixels lies above their mean.
        spread = np.median((maxima - means)[inside]) / NormalDist().inv_cdf((pixels - 0.375) / (pixels + 0.25))
    # The sensor stops being linear some way below the mound.
    return Plateau(float(centre - max(4 * spread, 4 * sigma, 12 * step)), float(spread), cells, quiet=0.55)


def _largest_pile(values: np.ndarray, black: float, pixels: int) -> Plateau | None:
    """Look a little way down from the top too, since hot pixels may lie above the clip level."""
    ranks = [rank for rank in PILE_RANKS if rank == LEAST_CELLS or rank < values.size / 100]
    brightest = np.sort(_brightest(values, ranks[-1]))[::-1]
    tops = {float(brightest[rank - 1]) for rank in ranks if rank <= len(brightest)}
    piles = [_pile(values, top, black, pixels) for top in tops]
    return max(filter(None, piles), key=lambda pile: (pile.cells, pile.level), default=None)


def _pile(values: np.ndarray, top: float, black: float, pixels: int) -> Plateau | None:
    """The pile of cells around the value `top`, if there is one."""
    if top <= black:
        return None
    width = BAND * (top - black)
    near = values[values > top - 8 * width]
    pile = near[np.abs(near - top) <= width]
    centre = float(np.median(pile))
    spread = _SIGMA_PER_MAD * float(np.median(np.abs(pile - centre)))
    reach = max(2 * spread, width / 32)
    cells = np.count_nonzero(np.abs(near - centre) <= reach)
    below = np.count_nonzero((near < centre - reach) & (near >= centre - 3 * reach))
    above = np.count_nonzero(near > top + 2 * width)
    least = 2 * LEAST_CELLS if spread else LEAST_CELLS  # Cells that are exactly equal are better evidence.
    # A tail thins out towards its end. A pile is much denser than what lies below it, and has little above it.
    if cells < least + 4 * below or cells < STRAYS * above:
        return None
    return Plateau(centre - 4 * spread * pixels**0.5, spread * pixels**0.5, int(cells))


def _saturated(
    plateau: Plateau, plane: int, frame: int, models: Sequence[SensorModel], overviews: Sequence[np.ndarray]
) -> bool:
    """An even surface has its share of noise, and is as bright as the shorter frames say. Saturation is neither."""
    model = models[frame]
    height = plateau.level - model.black[plane]
    if height < LOWEST_CLIP * model.span:
        return False
    sigma = np.sqrt(model.gain[plane] * height + model.read_variance[plane])
    if sigma > 2 and plateau.spread < sigma * plateau.quiet:
        return True
    for other, overview in zip(models, overviews, strict=True):
        if other.exposure < model.exposure / SHORTER:
            signal = _ranked(overview[0, plane], -(-plateau.cells // 2)) - other.black[plane]
            signal -= 3 * np.sqrt(other.gain[plane] * max(signal, 0) + other.read_variance[plane])
            if signal * model.exposure / other.exposure > BRIGHTER * height:
                return True
    return False
