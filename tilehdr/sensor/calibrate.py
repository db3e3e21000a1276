"""Measure each frame's sensor model from a bounded sample: levels, noise and exposure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from tilehdr.parallel import for_each
from tilehdr.sensor.calibration import Calibration, Evidence
from tilehdr.sensor.clipping import below_plateaus, clip_levels, find_plateaus
from tilehdr.sensor.developed import with_code_limits
from tilehdr.sensor.exposure import ALIKE, first_exposures
from tilehdr.sensor.floor import find_floor
from tilehdr.sensor.frame import Frame, Warn, stated_exposures
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.metadata_checks import check_metadata
from tilehdr.sensor.model import LEAST_WHOLE_SPAN, SensorModel
from tilehdr.sensor.noise import Points, fit_curves, measure_noise, with_curves
from tilehdr.sensor.noise_curve import NoiseCurve
from tilehdr.sensor.overview import overview_factor

MOST_FRAMES = 6  # of one ISO, whose samples give its noise
PROFILE_TOLERANCE = 1.1  # on σ, at every level that the frames show

Samples = Sequence[Sequence[np.ndarray]]  # for each frame, its windows


def calibrate(
    frames: Sequence[Frame], samples: Samples, overviews: Sequence[np.ndarray], warn: Warn, workers: int = 1
) -> Calibration:
    """Measure the levels, the noise and the exposure of each frame.

    Parameters
    ----------
    frames
        What the files state, after decoding.
    samples
        For each frame, its windows at `sample_boxes`, as (plane, y, x) in sensor values.
    overviews
        For each frame, (mean or maximum, plane, y, x) in sensor values, from `shrink`.
    warn
        Receives each warning.

    Returns
    -------
    Calibration
        Its exposures are the τ of the paper's equation 2, relative to the shortest. They are provisional until
        `refine_exposures` has compared the aligned frames.
    """
    layout = frames[0].layout
    pixels = overview_factor(layout.plane_shape(frames[0].shape)) ** 2
    frames = _with_whites(frames, samples, overviews, warn)
    models = [_as_stated(frame, windows) for frame, windows in zip(frames, samples, strict=True)]
    plateaus = for_each(
        lambda index: find_plateaus(overviews[index], models[index], pixels), range(len(frames)), workers
    )
    lowest_clips = list(map(below_plateaus, models, plateaus))

    stated = stated_exposures(frames)
    exposures = first_exposures(stated, overviews, lowest_clips)
    exposure_source = _exposure_source(stated, exposures, warn)
    span = models[int(np.argmin(exposures))].span
    models = [_on_one_scale(own, exposure, span) for own, exposure in zip(models, exposures, strict=True)]
    check_metadata(frames, overviews, warn)

    estimator = _NoiseEstimator(samples, lowest_clips, tuple(models), layout, span, _rounding_variance(samples, span))
    groups = _by_iso(frames, exposures)
    if layout.is_mosaic and len(groups) == 1 and (exposure_source == "measured" or not frames[0].iso):
        groups = _by_noise(groups[0], exposures, estimator)
    evidence = {}
    for group in groups:
        points, grain = estimator.measure(group)
        curves = estimator.fit(points)
        for index in group:
            frame = frames[index]
            profile = _profile(frame, curves, points, estimator.least_variance)
            models[index] = replace(with_curves(models[index], profile or curves), grain=grain)
            evidence[index] = Evidence(
                source=frame.source,
                stated_exposure=stated[index] if stated else None,
                stated_black=frame.black,
                stated_white=frame.white,
                noise_source="profile" if profile else "frames" if any(points.values()) else "assumed",
                noise_points=points,
                exposure_source=exposure_source,
            )

    for group in groups:  # Only now, because telling saturation from an even surface takes every frame's noise.
        for index, clip in zip(group, clip_levels(models, overviews, plateaus, group), strict=True):
            models[index] = replace(models[index], clip=clip)
    models = with_code_limits(models, [frame.response for frame in frames])
    in_order = [evidence[index] for index in range(len(frames))]
    return Calibration(models, in_order, layout, pixels, estimator.least_variance)


@dataclass(frozen=True)
class _NoiseEstimator:
    """Measures the noise of any group of a bracket's frames. A group lists indices in order of exposure."""

    samples: Samples
    lowest_clips: Sequence[SensorModel]  # with every plateau taken for saturation
    stated: Sequence[SensorModel]
    layout: Layout
    span: float
    least_variance: float

    def measure(self, group: list[int]) -> tuple[Points, tuple[float, float]]:
        """Measure below every plateau. A flat or dark frame may have nothing there; then use its stated levels."""
        places = np.unique(np.linspace(0, len(group) - 1, MOST_FRAMES).round().astype(int))
        chosen = [group[place] for place in places]
        windows = [self.samples[index] for index in chosen]
        models = [self.lowest_clips[index] for index in chosen]
        points, grain = measure_noise(windows, models, self.layout, self.least_variance)
        if any(points.values()):
            return points, grain
        stated = [replace(self.stated[index], floor=None) for index in chosen]
        return measure_noise(windows, stated, self.layout, self.least_variance)

    def fit(self, points: Points) -> list[NoiseCurve]:
        return fit_curves(points, self.layout, self.span, self.least_variance)

    def gain(self, group: list[int]) -> float:
        points, _ = self.measure(group)
        return min(curve.gain for curve in self.fit(points))


def _exposure_source(stated: list[float] | None, exposures: list[float], warn: Warn) -> str:
    if exposures == stated:
        return "stated"
    if stated and len(set(stated)) < len(stated):
        warn("Frames that state the same exposure differ in brightness, so exposures were measured from the pixels.")
    return "assumed" if max(exposures) == 1 else "measured"


def _rounding_variance(samples: Samples, span: float) -> float:
    """The variance of rounding to whole sensor values. Floats from 0 to 1 are taken to have 16 bits."""
    step = 1.0 if span >= LEAST_WHOLE_SPAN and _whole_numbers(samples) else span / 2**16
    return step**2 / 12


def _on_one_scale(model: SensorModel, exposure: float, span: float) -> SensorModel:
    """A sensor's gain does not change with its black or white level. A span that is far off is another bit depth."""
    return replace(model, exposure=exposure, span=span if 2 / 3 < model.span / span < 3 / 2 else model.span)


def _with_whites(
    frames: Sequence[Frame], samples: Samples, overviews: Sequence[np.ndarray], warn: Warn
) -> Sequence[Frame]:
    if all(frame.white for frame in frames):
        return frames
    white = (_guess_white(samples, overviews, warn),) * frames[0].layout.planes
    return [replace(frame, white=frame.white or white) for frame in frames]


def _guess_white(samples: Samples, overviews: Sequence[np.ndarray], warn: Warn) -> float:
    """The top of the fewest bits that hold every value. Fractions up to 1 end at 1."""
    peak = max(float(np.nanmax(overview[1], initial=0)) for overview in overviews)
    if peak <= 1 and not _whole_numbers(samples):
        return 1.0
    bits = int(np.ceil(max(peak, 1))).bit_length()
    white = float(2**bits - 1)
    warn(f"No white level is stated, so {white:.0f} is taken from the values. If that is wrong, give --white.")
    return white


def _as_stated(frame: Frame, windows: Sequence[np.ndarray]) -> SensorModel:
    span = float(np.mean(frame.white) - np.mean(frame.black))
    noiseless = (0.0,) * frame.layout.planes
    black, white = tuple(map(float, frame.black)), tuple(map(float, frame.white))
    return SensorModel(1.0, span, black, white, noiseless, noiseless, floor=find_floor(windows, black, span))


def _by_iso(frames: Sequence[Frame], exposures: Sequence[float]) -> list[list[int]]:
    """The frames that share a noise curve and clip levels, each group in order of exposure."""
    groups: dict[float | None, list[int]] = {}
    for index in sorted(range(len(frames)), key=exposures.__getitem__):
        groups.setdefault(frames[index].iso, []).append(index)
    return list(groups.values())


def _by_noise(order: list[int], exposures: Sequence[float], estimator: _NoiseEstimator) -> list[list[int]]:
    """Group frames where no tag gives the ISO. In an ISO bracket, the gain rises as the exposure does."""
    steps = [order[:1]]
    for dim, bright in pairwise(order):
        if exposures[bright] > ALIKE * exposures[dim]:
            steps.append([])
        steps[-1].append(bright)
    if len(steps) == 1 or not (least := estimator.gain(steps[0])):
        return [order]
    rises = ((exposures[step[0]] / exposures[order[0]], estimator.gain(step) / least) for step in steps[1:])
    return steps if all(exposure**0.75 < rise < exposure**1.25 for exposure, rise in rises) else [order]


def _whole_numbers(samples: Samples) -> bool:
    windows = (window[:, ::5, ::5] for frame in samples for window in frame if window.dtype.kind == "f")
    return all(np.array_equal(values, np.round(values), equal_nan=True) for values in windows)


def _profile(frame: Frame, curves: list[NoiseCurve], points: Points, least_variance: float) -> list[NoiseCurve] | None:
    """A DNG's own curves, unless the frames contradict them. They hold beyond the levels that the frames show."""
    if not frame.noise_profile or not np.isfinite(frame.noise_profile).all() or np.min(frame.noise_profile) < 0:
        return None
    spans = np.subtract(frame.white, frame.black).tolist()
    profile = [
        NoiseCurve(scale * span, max(offset * span**2, least_variance))
        for (scale, offset), span in zip(frame.noise_profile, spans, strict=True)
    ]
    levels = np.array([point.level for own in points.values() for point in own])
    ratios = [stated.variance(levels) / curve.variance(levels) for stated, curve in zip(profile, curves, strict=True)]
    return profile if (np.abs(np.log(ratios)) <= 2 * np.log(PROFILE_TOLERANCE)).all() else None
