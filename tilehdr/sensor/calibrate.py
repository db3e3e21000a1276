"""Measure each frame's response from a bounded sample: levels, noise and exposure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tilehdr.sensor.calibration import Calibration, Evidence
from tilehdr.sensor.clipping import clip_levels, find_floor, find_plateaus
from tilehdr.sensor.exposure import first_exposures, stated_exposures
from tilehdr.sensor.frame import Frame, Warn
from tilehdr.sensor.noise import Points, fit_curves, measure_noise, with_curves
from tilehdr.sensor.noise_curve import NoiseCurve
from tilehdr.sensor.overview import overview_factor
from tilehdr.sensor.response import Response

MOST_FRAMES = 6  # of one ISO, whose samples give its noise
PROFILE_TOLERANCE = 1.1  # on σ, at every level that the frames show


def calibrate(
    frames: Sequence[Frame], samples: Sequence[Sequence[np.ndarray]], overviews: Sequence[np.ndarray], warn: Warn
) -> Calibration:
    """Calibrate decoded frames, given each one's `sample_boxes` as (plane, y, x) arrays and its `shrink` overview.

    Exposures are provisional until `refine_exposures` has compared the aligned frames.
    """
    layout = frames[0].layout
    if not all(frame.white for frame in frames):
        white = (_guess_white(overviews, samples, warn),) * layout.planes
        frames = [replace(frame, white=frame.white or white) for frame in frames]
    pixels = overview_factor(layout.plane_shape(frames[0].shape)) ** 2
    stated = stated_exposures(frames)
    responses = [_as_stated(*frame) for frame in zip(frames, samples, strict=True)]
    span = responses[0].span
    least_variance = (1.0 if span >= 32 and _whole_numbers(samples) else span / 2**16) ** 2 / 12
    plateaus = [find_plateaus(overview, frame.black, pixels) for overview, frame in zip(overviews, frames, strict=True)]
    # Until noise tells saturation from an even surface, take every plateau for saturation.
    wary = [
        replace(
            response,
            clip=tuple(min(white, top.level) if top else white for white, top in zip(response.clip, tops, strict=True)),
        )
        for response, tops in zip(responses, plateaus, strict=True)
    ]
    exposures = first_exposures(stated, overviews, wary)
    responses = [replace(response, exposure=exposure) for response, exposure in zip(responses, exposures, strict=True)]

    evidence = {}
    groups = _by_iso(frames, exposures)
    for group in groups:
        chosen = [group[index] for index in np.unique(np.linspace(0, len(group) - 1, MOST_FRAMES).round().astype(int))]
        for limits in (wary, responses):
            points = measure_noise([samples[index] for index in chosen], [limits[index] for index in chosen], layout)
            if any(points.values()):
                break
        curves = fit_curves(points, layout, responses[group[0]].span, least_variance)
        for index in group:
            frame = frames[index]
            profile = _profile(frame, curves, points, least_variance)
            responses[index] = with_curves(responses[index], profile or curves)
            source = "profile" if profile else "frames" if any(points.values()) else "assumed"
            evidence[index] = Evidence(
                frame.source, stated[index] if stated else None, frame.black, frame.white, source, points,
                exposure_source="stated" if exposures == stated else "assumed" if max(exposures) == 1 else "measured",
            )  # fmt: skip
    for group in groups:
        for index, clip in zip(group, clip_levels(responses, overviews, plateaus, group), strict=True):
            responses[index] = replace(responses[index], clip=clip)
    if stated and exposures != stated:
        warn("Frames that state the same exposure differ in brightness, so exposures were measured from the pixels.")
    return Calibration(responses, [evidence[index] for index in range(len(frames))], layout, pixels, least_variance)


def _guess_white(overviews: Sequence[np.ndarray], samples: Sequence[Sequence[np.ndarray]], warn: Warn) -> float:
    """The top of the fewest bits that hold every value. Fractions up to 1 end at 1."""
    peak = max(float(np.nanmax(overview[1], initial=0)) for overview in overviews)
    if peak <= 1 and not _whole_numbers(samples):
        return 1.0
    white = float(2 ** int(np.ceil(max(peak, 1))).bit_length() - 1)
    warn(f"No white level is stated, so {white:.0f} is taken from the values. If that is wrong, give --white.")
    return white


def _as_stated(frame: Frame, windows: Sequence[np.ndarray]) -> Response:
    span, noiseless = float(np.mean(frame.white) - np.mean(frame.black)), (0.0,) * frame.layout.planes
    black, white = tuple(map(float, frame.black)), tuple(map(float, frame.white))
    return Response(1.0, span, black, white, noiseless, noiseless, floor=find_floor(windows, black, span))


def _by_iso(frames: Sequence[Frame], exposures: Sequence[float]) -> list[list[int]]:
    """The frames that share a noise curve and clip levels, each group in order of exposure."""
    groups: dict[float | None, list[int]] = {}
    for index in sorted(range(len(frames)), key=exposures.__getitem__):
        groups.setdefault(frames[index].iso, []).append(index)
    return list(groups.values())


def _whole_numbers(samples: Sequence[Sequence[np.ndarray]]) -> bool:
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
