"""Which frame gives the result its geometry."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import cv2
import numpy as np

from tilehdr.errors import InputError
from tilehdr.parallel import for_each
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.robust_fit import average
from tilehdr.sensor.stabiliser import VarianceStabiliser, to_light

# What `auto` charges a frame, in stops of edge contrast: for being clipped or lost in noise all over, and for each
# stop between it and the middle exposure.
UNUSABLE_COST = 4.0
STOP_COST = 0.12
BLANK = 0.995  # A frame is blank if this share of it is clipped or lost in noise.
TILE, LEAST_TILES = 32, 4
BLURRED = 0.35  # stops of fine contrast below another frame's, from which a frame counts as blurred
EQUAL = 0.15  # stops between exposures that count as equal
MOST_RIVALS = 8  # frames of equal exposure that the middle one is compared with


def choose_reference(
    models: Sequence[SensorModel],
    overviews: Sequence[np.ndarray],
    samples: Sequence[Sequence[np.ndarray]],
    choice: int | str | None,
) -> int:
    """The index of the frame named, of the middle exposure for None, or of the most useful frame for "auto".

    If the middle frame is blurred, the nearest sharp one of the same exposure takes its place.
    """
    count = len(models)
    order = sorted(range(count), key=lambda index: models[index].exposure)
    middle = order[count // 2]
    if choice is None:
        # Nothing can be aligned to a blank frame: one that is white all over, or was shot with the lens covered.
        shorter = order[count // 2 :: -1]
        usable = (index for index in shorter if _unusable_share(models[index], overviews[index]) < BLANK)
        return _sharp_equal(next(usable, middle), models, samples)
    if choice == "auto":
        stops = np.abs(np.log2([model.exposure / models[middle].exposure for model in models]))
        unusable = np.array([_unusable_share(*frame) for frame in zip(models, overviews, strict=True)])
        merit = sharpness(models, samples) - UNUSABLE_COST * unusable - STOP_COST * stops
        return int(np.argmax(merit)) if merit.max() > merit[middle] else middle
    if not isinstance(choice, int) or not 0 <= choice < count:
        raise InputError(f"There is no reference frame {choice}: give a number from 0 to {count - 1}, or auto.")
    return choice


def _sharp_equal(chosen: int, models: Sequence[SensorModel], samples: Sequence[Sequence[np.ndarray]]) -> int:
    equal = [index for index, own in enumerate(models) if abs(np.log2(own.exposure / models[chosen].exposure)) < EQUAL]
    rivals = sorted(equal, key=lambda index: abs(index - chosen))[: MOST_RIVALS + 1]
    if len(rivals) < 2:
        return chosen
    stops = sharpness([models[index] for index in rivals], [samples[index] for index in rivals])
    if stops[0] > stops.max() - BLURRED:
        return chosen
    return rivals[int(np.argmax(stops > stops.max() - BLURRED / 2))]


def _unusable_share(model: SensorModel, overview: np.ndarray) -> float:
    """The share of the picture that is of no use for alignment: clipped, missing, or no brighter than its noise."""
    signal = overview[0].mean(axis=0) - np.mean(model.black)
    variance = np.mean(model.gain) * signal + np.mean(model.read_variance)
    unclipped = (overview[1] < np.reshape(model.clip, (-1, 1, 1))).all(axis=0)
    return 1 - float(np.mean(unclipped & (signal > 0) & (signal**2 > variance)))


def sharpness(models: Sequence[SensorModel], samples: Sequence[Sequence[np.ndarray]], workers: int = 1) -> np.ndarray:
    """Stops of fine contrast. Each frame is compared with the next in exposure, on the tiles where either shows detail.

    The frames need not be aligned: each tile's fine power is taken over its coarse power, and the median decides.
    """
    order = sorted(range(len(models)), key=lambda index: models[index].exposure)

    def step(pair: tuple[int, int]) -> float:
        clip = VarianceStabiliser.of(models[pair[1]]).clip
        (fine, coarse, noise), (finer, coarser, less) = (_tile_powers(samples[own], models[own], clip) for own in pair)
        telling = (np.maximum(fine, finer) > 2 * np.maximum(noise, less)) & (np.minimum(coarse, coarser) > 0)
        if telling.sum() < LEAST_TILES:
            return 0.0
        least = np.maximum(fine, finer)[telling] / 20
        before = np.maximum(fine[telling], least) / coarse[telling]
        after = np.maximum(finer[telling], least) / coarser[telling]
        return float(np.median(np.log2(after / before))) / 2

    return np.cumsum([0.0, *for_each(step, pairwise(order), workers)])[np.argsort(order)]


def blurs(
    models: Sequence[SensorModel], samples: Sequence[Sequence[np.ndarray]], reference: int, workers: int = 1
) -> list[float]:
    """Each frame's stops of fine contrast below the sharpest of the reference and the frames next to it in exposure."""
    stops, order = (
        sharpness(models, samples, workers),
        sorted(range(len(models)), key=lambda index: models[index].exposure),
    )
    place = order.index(reference)
    return (stops[order[max(place - 1, 0) : place + 2]].max() - stops).tolist()


def _tile_powers(windows: Sequence[np.ndarray], model: SensorModel, clip: np.ndarray) -> np.ndarray:
    """For each tile of the light cut at `clip`: its fine and coarse power above the noise, and the fine noise power."""
    curve, powers = VarianceStabiliser.of(model), [np.empty((3, 0))]
    for window in windows:
        if min(window.shape[1:]) >= TILE:
            grey = np.minimum(to_light(window.astype(np.float32), model), clip[:, None, None]).mean(axis=0)
            noise = (curve.gain.mean() * np.maximum(average(grey, TILE), 0) + curve.floor.mean()) / len(window)
            fine, coarse = (
                _power(band(grey)) - grain * gain * noise
                for band, gain, grain in zip(_BANDS, _NOISE_GAINS, model.grain, strict=True)
            )
            powers.append(np.stack([fine, coarse, _NOISE_GAINS[0] * model.grain[0] * noise]).reshape(3, -1))
    return np.hstack(powers)


def _power(band: np.ndarray) -> np.ndarray:
    """Each tile's power, less that of its rows' means, which the bands of pulsing lamps would add to."""
    rows = band[: len(band) // TILE * TILE, : band.shape[1] // TILE * TILE].reshape(len(band) // TILE, TILE, -1, TILE)
    return rows.var(axis=3).mean(axis=1)


def _band(image: np.ndarray, finer: float, coarser: float) -> np.ndarray:
    return cv2.GaussianBlur(image, (0, 0), finer) - cv2.GaussianBlur(image, (0, 0), coarser)


_BANDS = partial(_band, finer=0.5, coarser=0.9), partial(_band, finer=2.0, coarser=3.0)
_NOISE_GAINS = [float(np.square(band(np.pad(np.ones((1, 1), np.float32), 16))).sum()) for band in _BANDS]
