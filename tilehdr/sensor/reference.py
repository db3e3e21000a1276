"""Which frame gives the result its geometry."""

from collections.abc import Sequence

import numpy as np

from tilehdr.errors import InputError
from tilehdr.sensor.response import Response

# What `auto` charges a frame, in stops of edge contrast: for being clipped or lost in noise all over, and for each
# stop between it and the middle exposure.
BLIND_COST = 4.0
STOP_COST = 0.05


def choose_reference(
    responses: Sequence[Response],
    overviews: Sequence[np.ndarray],
    samples: Sequence[Sequence[np.ndarray]],
    choice: int | str | None,
) -> int:
    """The index of the frame named, of the middle exposure for None, or of the most useful frame for "auto"."""
    count = len(responses)
    middle = sorted(range(count), key=lambda index: responses[index].exposure)[count // 2]
    if choice is None:
        return middle
    if choice == "auto":
        stops = np.abs(np.log2([response.exposure / responses[middle].exposure for response in responses]))
        blind = np.array([_blind_share(*frame) for frame in zip(responses, overviews, strict=True)])
        merit = _sharpness(responses, samples) - BLIND_COST * blind - STOP_COST * stops
        return int(np.argmax(merit)) if merit.max() > merit[middle] else middle
    if not isinstance(choice, int) or not 0 <= choice < count:
        raise InputError(f"There is no reference frame {choice}: give a number from 0 to {count - 1}, or auto.")
    return choice


def _blind_share(response: Response, overview: np.ndarray) -> float:
    """The share of the picture that a frame cannot guide: clipped, missing, or no brighter than its noise."""
    signal = overview[0].mean(axis=0) - np.mean(response.black)
    variance = np.mean(response.gain) * signal + np.mean(response.read_variance)
    unclipped = (overview[1] < np.reshape(response.clip, (-1, 1, 1))).all(axis=0)
    return 1 - float(np.mean(unclipped & (signal > 0) & (signal**2 > variance)))


def _sharpness(responses: Sequence[Response], samples: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    """Stops of contrast at the finest edges that every frame records, with the share of noise taken off."""
    pairs = list(zip(responses, samples, strict=True))
    ceiling = min(_light(np.reshape(response.clip, (-1, 1, 1)), response).min() for response in responses)
    shortest = min(responses, key=lambda response: response.exposure)
    pedestal = ceiling / 16  # Keeps the darkest parts, which only the long frames resolve, out of the contest.
    energies = []
    for response, windows in pairs:
        energy = 0.0
        for window in windows:
            light = _light(window, response)
            grey = np.where((light < 0.8 * ceiling).all(axis=0), light.mean(axis=0), np.nan)
            for values in (grey, grey.T):
                level = np.maximum(values[1:] + values[:-1], 0) / 2
                steps = np.diff(values, axis=0) ** 2 - _step_variance(level, response)
                # Where the shortest frame's noise drowns a step, no frame gets credit for it.
                energy += np.nansum(steps / ((level + pedestal) ** 2 + 100 * _step_variance(level, shortest)))
        energies.append(energy)
    if max(energies) <= 0:
        return np.zeros(len(pairs))
    return np.log2(np.maximum(energies, max(energies) / 16)) / 2


def _light(values: np.ndarray, response: Response) -> np.ndarray:
    return (values - np.array(response.black, np.float32)[:, None, None]) / (response.span * response.exposure)


def _step_variance(light: np.ndarray, response: Response) -> np.ndarray:
    """The variance of the difference between two pixels, each a mean over the planes."""
    scale = response.span * response.exposure
    variance = float(np.mean(response.gain)) * light * scale + float(np.mean(response.read_variance))
    return 2 * variance / (len(response.gain) * scale**2)
