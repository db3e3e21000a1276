"""Noise curves from the frames themselves, by the DCT method (Ponomarenko et al. 2007; Colom et al. 2014).

Blocks are binned by level. In each bin some frequencies pick the flattest blocks, and the other frequencies of those
give the variance. For white noise the two are independent, so the choice does not bias the measure.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tilehdr.sensor.blocks import (
    ORDER,
    SIDE,
    Blocks,
    cancel_greens,
    cancel_scene,
    cancel_squares,
    cut_blocks,
    green_squares,
)
from tilehdr.sensor.grain import OBLIQUE, grain_of, noise_spectrum
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.noise_curve import NoiseCurve, NoisePoint, fit_curve, misfit

# The frequencies that are measured: in a sensor's plane, in a developed image, and in the difference of the greens.
HIGH_BAND = ORDER >= 8
MIDDLE_BAND = OBLIQUE & (ORDER >= 4) & (ORDER <= 8)
GREENS_BAND = (ORDER >= 2) & (ORDER <= 4)
GREENS = "G-G"
BINS_PER_STOP = 2
FLATTEST = 0.1  # the share of a bin that is measured, unless more of it is flat
LEAST_BLOCKS = 6
TEXTURE = 0.5  # the relative error of a variance, for each e-fold by which its blocks are rougher than noise
SMALL = 600_000  # values, up to which blocks overlap
LEAST_POINTS = 4  # for a colour to have a curve of its own
SHARED_CURVE = (0.7, 1.25)  # A colour whose variance is between these times green's shares its curve.
ABOVE_FLOOR = 2.3  # σ, and
BELOW_CLIP = 0.9  # the share of the clip level, between which levels are measured

Points = dict[str, list[NoisePoint]]


def measure_noise(
    samples: Sequence[Sequence[np.ndarray]], models: Sequence[SensorModel], layout: Layout, least_variance: float
) -> tuple[Points, tuple[float, float]]:
    """Measure noise variance by level: the observations {x, σ(x)} of the paper's section on noise estimation.

    Parameters
    ----------
    samples
        Frames of one ISO, shortest first, each as windows of (plane, y, x) in sensor values.
    models
        Their black, clip and floor levels.
    layout
        The colour of each plane.
    least_variance
        That of rounding, in squared sensor values.

    Returns
    -------
    points
        Levels above black and their variances, in sensor values, for each colour and for `GREENS`.
    grain
        As in `SensorModel`.
    """
    if min(samples[0][0].shape[1:]) < 2 * SIDE:  # With no flat block to choose, detail would pass for noise.
        return {colour: [] for colour in layout.colours}, (1.0, 1.0)
    frames = [(_overlapping(windows), model) for windows, model in zip(samples, models, strict=True)]
    limits = replace(models[-1], floor=models[0].floor)
    blocks = [cut_blocks(*frame) for frame in frames]
    table = _energies(blocks, HIGH_BAND)
    points, spectra = {}, [np.ones(len(ORDER))] * layout.planes
    for colour in layout.distinct_colours:
        plane = layout.colours.index(colour)
        points[colour] = _bin(table[:, layout.planes_of(colour)], HIGH_BAND, limits, plane)
        if not layout.is_mosaic:
            curve = fit_curve(points[colour], limits.span, least_variance)
            spectrum = spectra[plane] = noise_spectrum(_with_differences(blocks), plane, curve)
            if np.ptp(spectrum):  # The noise is not white, and its high frequencies understate it.
                middle = _bin(_energies(blocks, MIDDLE_BAND)[:, plane], MIDDLE_BAND, limits, plane)
                share = float(spectrum[MIDDLE_BAND].mean())
                points[colour] = [replace(point, variance=point.variance / share) for point in middle]
    if layout.is_bayer or green_squares(layout):
        cancel = cancel_greens if layout.is_bayer else cancel_squares
        table = _energies((cancel(*frame, layout) for frame in frames), GREENS_BAND)
        points[GREENS] = _bin(table, GREENS_BAND, limits, layout.colours.index("G"))
    return points, grain_of(np.mean(spectra, axis=0))


def fit_curves(points: Points, layout: Layout, span: float, least_variance: float) -> list[NoiseCurve]:
    """A curve for each plane. The colours of a sensor share one, unless the camera has scaled them apart."""
    measured = [colour for colour in layout.distinct_colours if len(points[colour]) >= LEAST_POINTS]
    apart, texture = (measured if layout.planes == 3 else []), 1.0
    if layout.is_mosaic and "G" in measured:
        green = fit_curve(points.get(GREENS) or points["G"], span, least_variance)
        # The more texture shows in green, the more of another colour's excess is texture too.
        texture = max(misfit(green, points["G"]), 1.0)
        others = (colour for colour in measured if colour != "G")
        low, high = SHARED_CURVE
        apart = [colour for colour in others if not low < misfit(green, points[colour]) < high * texture**2]
    curves = {colour: fit_curve(points[colour], span, least_variance) for colour in apart}
    pooled = [
        point if name == GREENS else replace(point, error=point.error + np.log(texture))
        for name, own in points.items()
        if name not in apart
        for point in own
    ]
    shared = fit_curve(pooled, span, least_variance)
    return [curves.get(colour, shared) for colour in layout.colours]


def with_curves(model: SensorModel, curves: Sequence[NoiseCurve]) -> SensorModel:
    gain, read_variance = zip(*((curve.gain, curve.read_variance) for curve in curves), strict=True)
    return replace(model, gain=gain, read_variance=read_variance)


def _overlapping(windows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """A small image has few flat blocks, unless they may start anywhere."""
    values = sum(window.size for window in windows)
    step = next((step for step in (2, 4) if values * (SIDE // step) ** 2 <= SMALL), SIDE)
    shifts = range(0, SIDE, step)
    return [window[:, y:, x:] for window in windows for y in shifts for x in shifts]


def _with_differences(frames: Iterable[Blocks]) -> Iterator[Blocks]:
    """Each frame, and its difference from the one before."""
    previous = None
    for frame in frames:
        yield frame
        if previous and (difference := cancel_scene(previous, frame)):
            yield difference
        previous = frame


def _energies(frames: Iterable[Blocks], band: np.ndarray) -> np.ndarray:
    """(level, mean square outside the band, and inside it) by plane and block, of frames and their differences."""
    guide = ~band & (ORDER > 0)
    means = np.stack([guide / guide.sum(), band / band.sum()], axis=1).astype(np.float32)
    tables = []
    for blocks in _with_differences(frames):
        with np.errstate(invalid="ignore", over="ignore"):
            energy = np.square(blocks.spectrum) @ means
        tables.append(np.stack([blocks.level, energy[..., 0], energy[..., 1]]))
    return np.concatenate(tables, axis=2)


def _bin(table: np.ndarray, band: np.ndarray, model: SensorModel, plane: int) -> list[NoisePoint]:
    """A point for each range of levels that has enough blocks, from a table of `_energies`."""
    table = _without_padding(table[:, np.isfinite(table).all(axis=0)], model.span)
    if not table.size:
        return []
    table = table[:, np.argsort(table[1])]
    level = table[0]
    # Counted from near the darkest blocks, bins stay fine there even if the stated black is too low.
    origin = 0.8 * max(float(np.quantile(level, 0.002)), 0)
    bins = np.floor(BINS_PER_STOP * np.log2(np.maximum(level - origin, 0) / model.span + 2.0**-13))
    members = (table[:, bins == index] for index in np.unique(bins))
    points = (_flattest(blocks, band.sum()) for blocks in members if blocks.shape[1] >= LEAST_BLOCKS)
    # Near a limit, the blocks that do not touch it are those whose noise happens to be low.
    floor = -np.inf if model.floor is None else model.floor - model.black[plane]
    highest = BELOW_CLIP * (model.clip[plane] - model.black[plane])
    return [point for point in points if floor + ABOVE_FLOOR * point.variance**0.5 < point.level < highest]


def _without_padding(table: np.ndarray, span: float) -> np.ndarray:
    """Constant blocks at a level or two are padding. At many levels they show that there is no noise, and stay."""
    level, guide, measure = table
    constant = guide + measure <= (1e-6 * level) ** 2
    distinct_levels = np.unique(np.round(64 * np.cbrt(level[constant] / span)))
    return table[:, ~constant] if len(distinct_levels) < 3 else table


def _flattest(table: np.ndarray, frequencies: int) -> NoisePoint:
    """The noise of one bin's flattest blocks. The blocks come in rising order of `guide`, their roughness."""
    level, guide, measure = table
    count = max(LEAST_BLOCKS, int(FLATTEST * len(level)))
    smoother_than_noise = int(np.sum(guide < 0.9 * np.median(measure[:count])))
    count = max(count, smoother_than_noise)
    flat = np.flatnonzero(measure[:count] <= 4 * np.median(measure[:count]))  # without hot pixels
    variance = float(measure[flat].mean())
    # Where even the flattest blocks are rougher than noise, some of that texture is in the measure too.
    bias = TEXTURE * np.log(max(float(guide[flat].mean()) / variance, 1)) if variance else 0
    return NoisePoint(float(level[flat].mean()), variance, float(np.sqrt(2 / (frequencies * len(flat))) + bias))
