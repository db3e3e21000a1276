"""Which frame gives the result its geometry."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tilehdr.errors import InputError
from tilehdr.sensor.blocks import ORDER, cut_blocks
from tilehdr.sensor.model import SensorModel

# What `auto` charges a frame, in stops of edge contrast: for being clipped or lost in noise all over, and for each
# stop between it and the middle exposure.
UNUSABLE_COST = 4.0
STOP_COST = 0.12
BLANK = 0.995  # A frame is blank if this share of it is clipped or lost in noise.
COARSE, FINE = (ORDER > 0) & (ORDER <= 2), (ORDER >= 5) & (ORDER <= 9)
LEAST_EDGES = 8


def choose_reference(
    models: Sequence[SensorModel],
    overviews: Sequence[np.ndarray],
    samples: Sequence[Sequence[np.ndarray]],
    choice: int | str | None,
) -> int:
    """The index of the frame named, of the middle exposure for None, or of the most useful frame for "auto"."""
    count = len(models)
    order = sorted(range(count), key=lambda index: models[index].exposure)
    middle = order[count // 2]
    if choice is None:
        # Nothing can be aligned to a blank frame: one that is white all over, or was shot with the lens covered.
        shorter = order[count // 2 :: -1]
        return next((index for index in shorter if _unusable_share(models[index], overviews[index]) < BLANK), middle)
    if choice == "auto":
        stops = np.abs(np.log2([model.exposure / models[middle].exposure for model in models]))
        unusable = np.array([_unusable_share(*frame) for frame in zip(models, overviews, strict=True)])
        merit = _sharpness(models, samples) - UNUSABLE_COST * unusable - STOP_COST * stops
        return int(np.argmax(merit)) if merit.max() > merit[middle] else middle
    if not isinstance(choice, int) or not 0 <= choice < count:
        raise InputError(f"There is no reference frame {choice}: give a number from 0 to {count - 1}, or auto.")
    return choice


def _unusable_share(model: SensorModel, overview: np.ndarray) -> float:
    """The share of the picture that is of no use for alignment: clipped, missing, or no brighter than its noise."""
    signal = overview[0].mean(axis=0) - np.mean(model.black)
    variance = np.mean(model.gain) * signal + np.mean(model.read_variance)
    unclipped = (overview[1] < np.reshape(model.clip, (-1, 1, 1))).all(axis=0)
    return 1 - float(np.mean(unclipped & (signal > 0) & (signal**2 > variance)))


def _sharpness(models: Sequence[SensorModel], samples: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    """Stops of fine contrast. Each frame is compared with the next in exposure, on the edges that both record."""
    order = sorted(range(len(models)), key=lambda index: models[index].exposure)
    bands = [_bands(samples[index], models[index]) for index in order]
    stops = np.zeros(len(order))
    for index, (dim, bright) in enumerate(pairwise(bands), 1):
        shared = np.isfinite(dim[0] + bright[0])
        before, after = _fine_share(dim[:, shared]), _fine_share(bright[:, shared])
        stops[index] = np.log2(after / before) / 2 if before and after else 0
    return np.cumsum(stops)[np.argsort(order)]


def _bands(windows: Sequence[np.ndarray], model: SensorModel) -> np.ndarray:
    """Each block's power above the noise, in its coarse and its fine frequencies, and that of the noise."""
    blocks = cut_blocks(windows, model)
    gain, read_variance = np.array([model.gain, model.read_variance])[..., None]
    level = np.maximum(blocks.level, 0)
    noise = gain * level + read_variance
    powers = [np.square(blocks.spectrum[..., band]).mean(axis=2) - noise for band in (COARSE, FINE)]
    return (np.stack([*powers, noise]) / (level**2 + 25 * noise)).reshape(3, -1)


def _fine_share(bands: np.ndarray) -> float | None:
    """Fine power over coarse at the strongest edges; None if they are few, or lost in noise."""
    if bands.shape[1] < 5 * LEAST_EDGES:
        return None
    coarse, fine, noise = bands[:, np.argsort(bands[0])[-bands.shape[1] // 5 :]].sum(axis=1)
    return float(max(fine, noise / 10) / coarse) if coarse > 10 * noise else None
