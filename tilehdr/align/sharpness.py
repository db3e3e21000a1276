"""A frame that is blurred against the reference: the kernel of its blur, and the detail that it lacks."""

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tilehdr.sensor.stabiliser import VarianceStabiliser

_UNKNOWN = 0.03  # the relative error of the noise's variance
_TILE = 32  # plane pixels along the side of a tile whose spectrum is taken
_REACH = 10  # of a kernel
_TILES = 96  # at most, of those with most detail
_FEWEST = 4
_DOUBT = 0.6  # standard errors of its noise, which the reference's power must reach to tell of blur
_MISFIT = 0.02  # the share of a tile's power that resampling leaves unexplained
_LEAST = 0.35  # the norm of δ − kernel, from which a frame counts as blurred
_EXPLAINED = 0.5  # the most of the frames' squared difference, less their noise, that a blur may leave
_WIENER = 0.1  # a long frame's noise variance, over the reference's
_NOISE = 0.3  # of the power that noise alone would give the detail: so much of it is left out
_LAPLACIAN = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], np.float32)


def blur_kernel(
    sharp: np.ndarray,
    soft: np.ndarray,
    usable: np.ndarray,
    own: VarianceStabiliser,
    other: VarianceStabiliser,
    grain: float,
) -> np.ndarray | None:
    """The kernel that turns the reference into an aligned frame, by Welch's cross-spectrum; None if it is no blur.

    Frequencies at which the reference shows only noise are left alone.

    Parameters
    ----------
    sharp, soft : float32 light (plane, y, x) of the reference and the frame.
    usable : bool (y, x), where both have data and neither is clipped.
    own, other : their noise, and `grain` the factor by which its correlation raises it.
    """
    step = _TILE // 2
    rows, columns = (side // step for side in usable.shape)
    if min(rows, columns) < 2:
        return None

    def tile_means(image: np.ndarray) -> np.ndarray:
        cells = cv2.resize(image[: rows * step, : columns * step], (columns, rows), interpolation=cv2.INTER_AREA)
        return (cells[1:, 1:] + cells[:-1, 1:] + cells[1:, :-1] + cells[:-1, :-1]).ravel() / 4

    greys = [cv2.patchNaNs(light.mean(axis=0), 0) for light in (sharp, soft)]
    # The Laplacian evens the spectrum out, or its low frequencies would leak into the high ones.
    mask = cv2.blur(cv2.erode(usable.view(np.uint8), np.ones((9, 9), np.uint8)).astype(np.float32), (7, 7))
    details, shares = [cv2.filter2D(grey, -1, _LAPLACIAN) * mask for grey in greys], tile_means(np.square(mask))
    level = np.maximum(tile_means(greys[0] * np.square(mask)) / (shares + 1e-6), 0)
    noises = [
        grain * (shares + 1e-6) * (curve.gain.mean() * level + curve.floor.mean()) / len(sharp)
        for curve in (own, other)
    ]
    # By what the frames share: by either alone, its noisiest tiles would be chosen.
    contrast = np.abs(tile_means(details[0] * details[1])) / noises[0] * (shares > 0.5)
    chosen = np.argsort(-contrast, kind="stable")[: min(_TILES, np.count_nonzero(contrast))]
    if len(chosen) < _FEWEST:
        return None

    window = np.outer(*[np.hanning(_TILE + 2)[1:-1]] * 2).astype(np.float32)
    window /= np.linalg.norm(window)
    corners = tuple(step * index for index in np.divmod(chosen, columns - 1))
    scale = noises[0][chosen, None, None] ** -0.5
    first, second = (
        np.fft.rfft2(sliding_window_view(each, window.shape)[corners] * window) * scale for each in details
    )
    white = np.square(np.abs(np.fft.rfft2(_LAPLACIAN, window.shape)))
    power, cross = np.square(np.abs(first)), second * first.conj()
    expected = white.mean() + _MISFIT * power.mean(axis=(1, 2))
    weights, ratios = 1 / expected, (noises[1] / noises[0])[chosen]
    for _ in range(2):
        prior = _DOUBT * np.linalg.norm(weights) * white + (_UNKNOWN * white + 1e-3) * weights.sum()
        signal = np.maximum(np.tensordot(weights, power, 1) - weights.sum() * white, 0)
        response = (np.tensordot(weights, cross, 1) + prior) / (signal + prior)
        # Tiles in which something moved fit no kernel.
        left = np.square(np.abs(second - response * first)).mean(axis=(1, 2)) / expected
        weights = 1 / (expected * np.maximum(left / np.quantile(left, 0.3), 1) ** 2)
    # Parallax and wind lower the response too, but then it does not predict the frame.
    before, after = (
        np.square(np.abs(second - own * first)).mean(axis=(1, 2))
        - (white * abs(own) ** 2).mean()
        - white.mean() * ratios
        for own in (1, response)
    )
    if weights @ after > _EXPLAINED * (weights @ before):
        return None
    response /= np.maximum(np.abs(response), 1)
    kernel = _centred(np.fft.irfft2(response))[::-1, ::-1]  # OpenCV correlates
    kernel = kernel + (1 - kernel.sum()) * np.abs(kernel) / np.abs(kernel).sum()
    return kernel if 1 - 2 * kernel[_REACH, _REACH] + np.square(kernel).sum() > _LEAST**2 else None


def restore_detail(
    sharp: np.ndarray, soft: np.ndarray, kernel: np.ndarray, own: VarianceStabiliser, clip: np.ndarray
) -> np.ndarray:
    """Give a blurred frame, in place, the detail that it lacks, wherever that stands out from the noise.

    The frame L becomes R + F·(L − K·R), for the reference R, the blur K and its Wiener inverse F. So what the blur
    only weakened keeps the frame's low noise, and what it erased comes from the reference.

    Returns
    -------
    (y, x): the noise σ that this added, over the reference's.
    """
    response = np.fft.fft2(np.roll(np.pad(kernel, (0, _TILE - len(kernel))), (-_REACH, -_REACH), (0, 1)))
    inverse = response.conj() * (1 + _WIENER) / (np.square(np.abs(response)) + _WIENER)
    boost = _centred(np.fft.ifft2(inverse - 1).real)
    boost[_REACH, _REACH] -= boost.sum()
    added = np.sqrt(np.mean(np.abs(1 - inverse * response) ** 2 + _WIENER * np.abs(inverse - 1) ** 2), dtype=np.float32)
    details, power = np.empty_like(soft), np.zeros_like(soft[0])
    for plane, known in enumerate(np.nan_to_num(sharp)):
        blurred = cv2.filter2D(known, -1, kernel)
        sigma = np.sqrt(own.gain[plane] * np.maximum(blurred, 0) + own.floor[plane])
        # Limited, or what moved would ring.
        residual = np.where(soft[plane] < clip[plane], soft[plane] - blurred, 0).clip(-3 * sigma, 3 * sigma)
        details[plane] = known - blurred + cv2.filter2D(residual, -1, boost)
        power += np.square(details[plane] / (added * sigma)) / len(soft)
    share = np.maximum(1 - _NOISE / (cv2.GaussianBlur(power, (0, 0), 1.7) + 1e-6), 0)
    np.add(soft, share * details, out=soft, where=soft < clip[:, None, None])
    return share * added


def _centred(periodic: np.ndarray) -> np.ndarray:
    """A kernel whose origin is its corner, cut out around it and tapered."""
    taper = np.minimum(2 * np.hanning(2 * _REACH + 3)[1:-1], 1)
    centre = np.roll(periodic, (_REACH, _REACH), (0, 1))[: len(taper), : len(taper)]
    return (centre * np.outer(taper, taper)).astype(np.float32)
