"""The wide bands of a multi-band blend (Burt and Adelson 1983), as a smooth gain for each view.

Blending the bands of two pictures is the same as adding to each a share of the bands of their difference. Taken of the
log of the light, that difference does not hold the sun, so no band rings beside it; and a gain makes nothing negative.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from tilehdr.stitch.reduced import Reduced, sample, sample_mask, smoothed

_SIGMAS = (1 / 7, 1 / 20, 1 / 60, 1 / 180)  # of the bands, as shares of a picture's longer side
_GLARE = 0.3  # Differences of the log beyond this are rather things that moved.
_LEAST = 0.005  # the weight below which a difference fades out


def blend_bands(
    logs: Sequence[Reduced], sound: Sequence[np.ndarray], kept: Sequence[np.ndarray], pairs: Sequence[tuple[int, int]]
) -> None:
    """Change the `logs` in place, from the widest band to the finest, so that they meet at the seams."""
    neighbours: list[list[int]] = [[] for _ in logs]
    for first, second in pairs:
        neighbours[first].append(second)
        neighbours[second].append(first)
    shown = [own.view.shown(own.box, own.scale) > 0 for own in logs]

    def change(index: int, sigma: float) -> np.ndarray:
        own = logs[index]
        total, shares = np.zeros_like(own.image), smoothed(kept[index].astype(np.float32), sigma) + 1e-6
        for other in neighbours[index]:
            places = own.locate(logs[other])
            if not (theirs := sample_mask(kept[other], places)).any():
                continue
            difference = sample(logs[other].image, places) - own.image
            squares = cv2.transform(difference * difference, np.full((1, 3), 1 / 3 / _GLARE**2))
            # Where a picture is clipped, even a large difference counts, but only if nothing better is near.
            is_sound = sound[index] & sample_mask(sound[other], places)
            weight = np.where(is_sound, 1 / (1 + squares) ** 2, 0.05 / (1 + squares / 6) ** 2)
            weight *= shown[index] & sample_mask(shown[other], places)
            share = smoothed(theirs.astype(np.float32), sigma)
            spread = share / (smoothed(weight, sigma) + _LEAST)
            total += smoothed(difference * cv2.merge([weight] * 3), sigma) * cv2.merge([spread] * 3)
            shares += share
        return (total / shares[..., None]).astype(np.float16)

    for share in _SIGMAS:
        changes = [change(index, share * max(own.box.shape)) for index, own in enumerate(logs)]
        for own, step in zip(logs, changes, strict=True):
            np.add(own.image, step, out=own.image)
