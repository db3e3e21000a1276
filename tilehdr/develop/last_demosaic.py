"""One demosaic for a linear and a tone-mapped picture of the same result."""

import threading
from collections.abc import Callable

import numpy as np

from tilehdr.box import Box


class LastDemosaic(threading.local):
    """Each thread's last demosaic, for the next picture that needs the same box or one within it.

    Linear and tone-mapped pictures level clipped highlights differently, so a box that has some is demosaicked again.
    """

    _last: tuple[np.ndarray, Box, np.ndarray] | None = None

    def of(self, image: np.ndarray, window: Box, interpolate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        last, self._last = self._last, None
        if last and window.intersect(last[1]) == window:
            within = window.relative_to(last[1]).slices
            if np.array_equal(image, last[0][within]):
                return last[2][:, *within]
        colours = interpolate(image)
        self._last = image, window, colours.copy()
        return colours
