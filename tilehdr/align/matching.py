"""Grey images in which two frames of different exposure look alike."""

from typing import NamedTuple

import cv2
import numpy as np

from tilehdr.jit import kernel
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.stabiliser import VarianceStabiliser, knee_of

# Planes alias; this much blur lets linear interpolation shift their mean faithfully.
_BLUR = np.array([0.2, 0.6, 0.2], np.float32)
_BLUR_GAIN = float(np.square(_BLUR).sum()) ** 2


class Matcher(NamedTuple):
    """Cuts two frames at a common clip level and stabilises them, so that their difference has unit noise."""

    clip: np.ndarray
    knee: float
    scale: float

    @classmethod
    def of(cls, first: VarianceStabiliser, second: VarianceStabiliser, averaged: int = 1) -> "Matcher":
        """`averaged` is how many plane pixels each pixel is the mean of."""
        clip = np.minimum(first.clip, second.clip)
        share = _BLUR_GAIN / (len(clip) * averaged)
        gain = share * float((first.gain + second.gain).mean())
        floor = share * float((first.floor + second.floor).mean())
        knee = knee_of(gain, floor, float(clip.max()))
        # Where the knee is not Anscombe's, noise is not uniform: scale for the larger end.
        spread = max(floor / knee, (gain * clip.mean() + floor) / (clip.mean() + knee))
        return cls(clip, knee, 2 / float(spread) ** 0.5)

    def grey(self, light: np.ndarray) -> np.ndarray:
        """Return the matching image of (plane, y, x) light. It is NaN where there are no data."""
        image = np.empty(light.shape[1:], np.float32)
        clip = self.clip
        if len(light) > 4:
            light, clip = _smooth_cells(np.minimum(light, clip[:, None, None])), clip.max(keepdims=True)
        _stabilised_mean(light, clip, np.float32(self.knee), np.float32(self.scale), image)
        return cv2.sepFilter2D(image, -1, _BLUR, _BLUR, borderType=cv2.BORDER_REFLECT)


def _smooth_cells(light: np.ndarray) -> np.ndarray:
    """One plane of cell means that reach into the neighbouring cells. Plain means of large cells alias too much."""
    layout = Layout("G" * len(light))
    taps = np.convolve(np.ones(layout.period), [0.5, 0.5]) / layout.period
    mosaic = cv2.sepFilter2D(layout.join(light), -1, taps, taps, borderType=cv2.BORDER_REFLECT)
    return cv2.resize(mosaic, light.shape[:0:-1], interpolation=cv2.INTER_AREA)[None]


@kernel
def _stabilised_mean(light: np.ndarray, clip: np.ndarray, knee: float, scale: float, out: np.ndarray) -> None:
    planes, height, width = light.shape
    share, zero = np.float32(1 / planes), np.float32(0)
    for y in range(height):
        for x in range(width):
            out[y, x] = knee
        for plane in range(planes):
            limit = clip[plane]
            for x in range(width):
                value = light[plane, y, x]
                out[y, x] += share * (limit if value > limit else value)
        for x in range(width):
            out[y, x] = scale * np.sqrt(zero if out[y, x] < zero else out[y, x])


def sample(image: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate linearly at (y, x, 2) positions; NaN outside the image."""
    return cv2.remap(image, positions, None, cv2.INTER_LINEAR, borderValue=(np.nan,) * 4)


def sample_field(field: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The same for a smooth field, which goes on beyond its edges."""
    return cv2.remap(field, positions, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def to_bytes(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eight-bit copies for OpenCV's flow, on a log scale that spends its levels on shadows too.

    Where one image has no data it takes the other's, so the flow there is zero.
    """
    pair = np.stack([np.where(np.isnan(first), second, first), np.where(np.isnan(second), first, second)])
    np.copyto(pair, 0, where=np.isnan(pair))
    low, high = float(pair.min()), float(pair.max())
    soft = 40  # noise σ: below this the scale is linear
    levels = np.log1p((pair - low) / soft) * min(2 * soft, 255 / np.log1p((high - low + 1) / soft))
    return levels[0].astype(np.uint8), levels[1].astype(np.uint8)


def halve(image: np.ndarray) -> np.ndarray:
    """Half the size, scaled up so that the noise stays near 1."""
    even = image[: image.shape[0] // 2 * 2, : image.shape[1] // 2 * 2]
    return cv2.GaussianBlur(cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), (3, 3), 0.6) * 1.5
