"""Each position's exposure and each lens's vignetting, from how the overlaps differ."""

from collections.abc import Sequence

import cv2
import numpy as np

from tilehdr.stitch.reduced import Reduced, sample, sample_mask
from tilehdr.stitch.view import rescaled

_SAMPLES = 400  # of each overlap
_INDEPENDENT = 40  # that they count as
# Brightness and two differences of colour, from the logs of R, G and B.
_OPPONENT = np.array([[0.25, 0.5, 0.25], [1, -1, 0], [0, -1, 1]])
# For each of those, how large a position's gain usually is, and the terms of vignetting in r², r⁴ and r⁶.
_USUAL = np.array([[1, 0.5, 0.2, 0.2], [0.1, 0.02, 0.005, 0.005], [0.1, 0.02, 0.005, 0.005]])


def measure_light(
    logs: Sequence[Reduced], usable: Sequence[np.ndarray], pairs: Sequence[tuple[int, int]], lenses: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Fit log light = the scene's + a gain + a polynomial in r², where r is 1 at the corners.

    Parameters
    ----------
    logs
        Each view's log light, (y, x, 3).
    usable
        Its cells that are neither clipped nor black.
    lenses
        Numbers, the same for views that share their vignetting.

    Returns
    -------
    The gains, (view, channel), and the polynomials, (view, power, channel).
    """
    count = len(logs)
    found = [(pair, own) for pair in pairs if (own := _samples(logs, usable, *pair))]
    if not found:
        return np.zeros((count, 3)), np.zeros((count, 3, 3))
    terms, differences, trust = (np.array(each) for each in zip(*(own for _, own in found), strict=True))
    # Of each overlap, the unknowns that its terms go with.
    columns = np.array(
        [[at for own in pair for at in (own, *(count + 3 * lenses[own] + np.arange(3)))] for pair, _ in found]
    )
    solved = []
    for wanted, usual in zip(np.moveaxis(differences @ _OPPONENT.T, 2, 0), _USUAL, strict=True):
        stiffness = np.concatenate([np.full(count, usual[0]), np.tile(usual[1:], max(lenses) + 1)]) ** -2.0
        missed = wanted - np.median(wanted, axis=1, keepdims=True)
        for _ in range(8):
            noise = 1.5 * np.median(np.abs(missed), axis=1, keepdims=True) + 0.002
            weighted = terms * (trust / noise**2 / (1 + (missed / (3 * noise)) ** 2) ** 2)[..., None].astype(np.float32)
            matrix, pull = np.diag(stiffness), np.zeros(len(stiffness))
            np.add.at(
                matrix, (columns[..., None], columns[:, None]), np.einsum("psi,psj->pij", weighted, terms, dtype=float)
            )
            np.add.at(pull, columns, np.einsum("psi,ps->pi", weighted, wanted))
            unknowns = np.linalg.solve(matrix, pull)
            missed = wanted - np.einsum("psi,pi->ps", terms, unknowns[columns])
        solved.append(unknowns)
    in_colours = np.linalg.solve(_OPPONENT, solved).T
    return in_colours[:count], in_colours[count:].reshape(-1, 3, 3)[list(lenses)]


def falloff(own: Reduced, polynomial: np.ndarray) -> np.ndarray:
    """The log of the vignetting at each cell, (y, x, channel)."""
    return (_powers(own, own.cells)[..., 1:] @ polynomial).astype(np.float32)


def _powers(own: Reduced, cells: np.ndarray) -> np.ndarray:
    lens = own.view.lens
    squared = np.sum((rescaled(cells, 1 / own.scale) - lens.centre) ** 2, axis=-1) / (lens.diagonal / 2) ** 2
    return np.stack([np.ones_like(squared), squared, squared**2, squared**3], axis=-1)


def _samples(
    logs: Sequence[Reduced], usable: Sequence[np.ndarray], first: int, second: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Of cells that both show: the terms of the model, the differences, and how far each is to be trusted."""
    one, other = logs[first], logs[second]
    places = one.locate(other)
    y, x = np.nonzero(usable[first] & sample_mask(usable[second], places))
    if len(y) < 20:
        return None
    share = min(len(y) / _SAMPLES, 1) * _INDEPENDENT / _SAMPLES
    chosen = np.random.default_rng(0).choice(len(y), _SAMPLES, replace=len(y) < _SAMPLES)
    y, x = y[chosen], x[chosen]
    # Means of 3 × 3 cells, in which a misfit of a fraction of a cell hardly shows; and less trust at edges.
    differences = cv2.blur(one.image - sample(other.image, places), (3, 3))[y, x]
    contrast = cv2.morphologyEx(one.image[..., 1], cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))[y, x]
    terms = np.hstack([_powers(one, np.column_stack([x, y])), -_powers(other, places[y, x])])
    return terms.astype(np.float32), differences, share / (1 + (contrast / 0.5) ** 2)
