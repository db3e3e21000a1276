"""The local Laplacian filter (Paris, Hasinoff and Kautz, 2011) in its fast form (Aubry et al., 2014).

The filter is linear in its remapping function. So it is enough to compute one layer, the *texture*: the image with
every step larger than EDGE cut down to that size. Any compression and detail setting is a blend of it with the image.
Images are in stops.
"""

import cv2
import numpy as np

from tilehdr.jit import kernel

EDGE = 1.25  # stops: the paper's σr, and the spacing of the levels at which the remapping is sampled


def reach(levels: int) -> int:
    """A pixel's texture depends on no pixel further than this from the coarsest cell that holds it."""
    return 2 << levels


def halve(image: np.ndarray) -> np.ndarray:
    """The next level of a Gaussian pyramid. Each of its pixels is centred on a 2×2 cell."""
    half = np.empty((-(-image.shape[0] // 2), -(-image.shape[1] // 2)), np.float32)
    _halve(image, np.float32(-np.inf), np.float32(np.inf), half)
    return half


def double(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate a level to the size of the one below it."""
    return cv2.resize(image, None, fx=2, fy=2, interpolation=cv2.INTER_LINEAR)[: shape[0], : shape[1]]


def texture(image: np.ndarray, levels: int, coarse: np.ndarray | None = None) -> np.ndarray:
    """The texture in the finest `levels` of an image's pyramid, added to `coarse`, the texture of all the others.

    Parameters
    ----------
    image
        (y, x) float32 brightness in stops.
    levels
        How many levels of the Laplacian pyramid to compute.
    coarse
        The texture at level `levels`, in stops; 0 if not given.

    Returns
    -------
    (y, x) float32, in stops.
    """
    guides = [image]
    for _ in range(levels):
        guides.append(halve(guides[-1]))
    bands = [np.zeros_like(guide) for guide in guides[:-1]]
    for step in range(int(np.floor(image.min() / EDGE)), int(np.ceil(image.max() / EDGE)) + 1):
        centre = np.float32(step * EDGE)
        # Clamping every level is the same as clamping the first, since the others are means of it.
        low, high, level = centre - np.float32(EDGE), centre + np.float32(EDGE), image
        for index, band in enumerate(bands):
            half = np.empty_like(guides[index + 1])
            _halve(level, low, high, half)
            _add_band(guides[index], level, cv2.resize(half, None, fx=2, fy=2), centre, band)
            level = half
    total = np.zeros_like(guides[-1]) if coarse is None else coarse
    for band in reversed(bands):
        total = np.add(band, double(total, band.shape), out=band)
    return total


@kernel
def _halve(image: np.ndarray, low: float, high: float, out: np.ndarray) -> None:
    """Clamp, smooth by [1 3 3 1] and take every other pixel. Edge pixels repeat."""
    height, width = image.shape
    line = np.empty(width + 3, np.float32)
    inner = line[1:]
    three = np.float32(3)
    for y in range(out.shape[0]):
        a, b = image[max(2 * y - 1, 0)], image[2 * y]
        c, d = image[min(2 * y + 1, height - 1)], image[min(2 * y + 2, height - 1)]
        for x in range(width):
            outer = min(max(a[x], low), high) + min(max(d[x], low), high)
            inner[x] = outer + three * (min(max(b[x], low), high) + min(max(c[x], low), high))
        line[0], line[width + 1], line[width + 2] = line[1], line[width], line[width]
        for x in range(out.shape[1]):
            out[y, x] = (line[2 * x] + line[2 * x + 3] + three * (line[2 * x + 1] + line[2 * x + 2])) / np.float32(64)


@kernel
def _add_band(guide: np.ndarray, level: np.ndarray, blurred: np.ndarray, centre: float, band: np.ndarray) -> None:
    """Add the Laplacian of the level clamped around `centre`, in so far as the guide is near `centre`."""
    edge = np.float32(EDGE)
    for y in range(band.shape[0]):
        for x in range(band.shape[1]):
            weight = max(np.float32(1) - abs(guide[y, x] - centre) * np.float32(1 / EDGE), np.float32(0))
            band[y, x] += weight * (min(max(level[y, x], centre - edge), centre + edge) - blurred[y, x])
