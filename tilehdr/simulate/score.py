"""How close a merged image is to the truth. Both are light, with 1 at the white of the shortest exposure."""

import numpy as np

MU = 5000


def psnr_mu(merged: np.ndarray, truth: np.ndarray, where: np.ndarray | None = None) -> float:
    """PSNR in dB after the μ-law curve of Kalantari and Ramamoorthi (2017), over the image or a mask."""
    if merged.shape != truth.shape:
        raise ValueError(f"The merged image is {merged.shape}, and the truth {truth.shape}.")
    first, second = (np.log1p(MU * np.clip(image, 0, 1)) for image in (merged, truth))
    errors = np.square(first - second, dtype=float)
    mean = (errors if where is None else errors[where]).mean() / np.log1p(MU) ** 2
    return float(-10 * np.log10(np.maximum(mean, 1e-20)))


def shadow_bias(merged: np.ndarray, truth: np.ndarray) -> float:
    """The relative error of the mean over the darkest tenth."""
    shadows = truth <= np.quantile(truth, 0.1)
    return float(merged[shadows].mean(dtype=float) / truth[shadows].mean(dtype=float) - 1)


def match_scale(merged: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Bring another merger's result, on any scale, to that of the truth."""
    bright = (truth >= np.quantile(truth, 0.75)) & (truth < 0.75) & (merged > 0)
    return merged * np.median(truth[bright] / merged[bright])
