"""Exposure ratios and levels, refined by comparing aligned frames."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from math import ceil

import numpy as np

from tilehdr.parallel import for_each
from tilehdr.sensor.calibration import Calibration, Evidence
from tilehdr.sensor.frame import Warn
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.levels import black_errors, green_imbalance, with_even_greens
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.noise import fit_curves, with_curves
from tilehdr.sensor.robust_fit import LEAST_CELLS, SIGNIFICANT, Cells, Estimate, coarsen, fit_line
from tilehdr.sensor.shoulder import SHORTER, linear_share

AGREEMENT = 0.006  # Stated exposures stand while every frame is within this of its own.
SURPRISE = 2 ** (1 / 3)  # The user is told of a ratio that is wrong by more than this factor.
BLACK_SURPRISE = 0.002  # And of a black level that is wrong by more than this share of the span.
UNEVEN = 0.04  # the interquartile range of the ratio between two frames, from which the light changed
GREEN_FRAMES = 3  # at most, in which the two greens are compared


def refine_exposures(
    calibration: Calibration,
    overviews: Sequence[np.ndarray],
    homographies: Sequence[np.ndarray | None],
    warn: Warn,
    workers: int = 1,
) -> Calibration:
    """Correct the exposures, black and clip levels, and greens that the frames clearly contradict.

    The rest stays exact. Each homography takes a cell (x, y) of the reference's overview to that frame's;
    None stands for no motion.
    """
    layout, models = calibration.layout, list(calibration.models)
    order = sorted(range(len(models)), key=lambda index: models[index].exposure)
    aligned = for_each(
        lambda index: coarsen(overviews[index], models[index], calibration.cell_pixels, homographies[index]),
        order,
        workers,
    )

    errors = black_errors(aligned, layout, workers)
    aligned = [
        replace(own, signal=own.signal - error[:, None, None]) for own, error in zip(aligned, errors, strict=True)
    ]
    worst = int(np.abs(errors).max(axis=1).argmax())
    if np.abs(errors[worst]).max() > BLACK_SURPRISE * models[0].span:
        warn(_black_warning(calibration.evidence[order[worst]], errors[worst]))
    exposures, measured = _exposures(aligned, [calibration.evidence[index] for index in order], layout, warn)
    some = aligned[:: ceil(len(aligned) / GREEN_FRAMES)]
    greens = green_imbalance(some, layout) if layout.is_bayer else (0.0, 0.0)

    linear = linear_share(aligned, layout)

    evidence = list(calibration.evidence)
    for index, error, exposure in zip(order, errors, exposures, strict=True):
        model = replace(models[index], exposure=exposure, span=models[index].span - float(errors[0].mean()))
        if linear < 1 and exposure > SHORTER * min(exposures):  # a shorter frame has what is given up
            model = replace(model, clip=tuple((model.black + linear * np.subtract(model.clip, model.black)).tolist()))
        if error.any():
            model, evidence[index] = _raise_black(model, evidence[index], error, calibration)
        models[index] = with_even_greens(model, layout, *greens) if any(greens) else model
    if measured:
        evidence = [replace(own, exposure_source="measured") for own in evidence]
    return replace(calibration, models=models, evidence=evidence)


def _black_warning(evidence: Evidence, error: np.ndarray) -> str:
    stated = np.array(evidence.stated_black)
    old, new = (
        ", ".join(dict.fromkeys(f"{level:.0f}" if level > 99 else f"{level:.3g}" for level in own))
        for own in (stated, stated + error)
    )
    return f"The pixels show that black is {new} in {evidence.source}, not {old}, so the measured levels are used."


def _exposures(
    frames: Sequence[Cells], evidence: Sequence[Evidence], layout: Layout, warn: Warn
) -> tuple[list[float], bool]:
    """The exposures of aligned frames in rising order, and whether any was changed."""
    guessed = evidence[0].exposure_source == "measured"
    changes = np.ones(len(frames))
    for index, (dim, bright) in enumerate(pairwise(frames), 1):
        expected = float(dim.model.units.mean() / bright.model.units.mean())
        slope = _slope(dim, bright, layout)
        if slope and (guessed or (slope.differs(expected, SIGNIFICANT) and not _light_changed(dim, bright, expected))):
            changes[index] = expected / slope.value
    corrections = np.cumprod(changes)
    changed = bool(corrections.max() > (1 + (0 if guessed else AGREEMENT)) * corrections.min())
    exposures = np.array([cells.model.exposure for cells in frames]) * (corrections if changed else 1)
    _warn_of_surprises(exposures, evidence, warn)
    return (exposures / exposures.min()).tolist(), changed


def _light_changed(dim: Cells, bright: Cells, expected: float) -> bool:
    """Whether the frames' ratio varies over the picture by about as much as it differs from the expected one."""
    first, second = dim.view(), bright.view()
    level = second.signal * expected
    lit = np.isfinite(first.signal) & (level * UNEVEN > 3 * np.sqrt(first.noise.variance(np.nan_to_num(level))))
    if lit.sum() < 10 * LEAST_CELLS:
        return False
    low, middle, high = np.percentile(first.signal[lit] / level[lit], [25, 50, 75])
    return bool(high - low > UNEVEN and abs(middle - 1) < 2 * (high - low) and abs(np.log(middle)) < np.log(SURPRISE))


def _warn_of_surprises(exposures: np.ndarray, evidence: Sequence[Evidence], warn: Warn) -> None:
    """One warning, for the ratio that is furthest from what was stated."""
    stated = np.array([own.stated_exposure or 1.0 for own in evidence])
    claimed, found = stated[1:] / stated[:-1], exposures[1:] / exposures[:-1]
    errors = np.where(claimed == 1, 0, np.abs(np.log(found / claimed)))
    if errors.max(initial=0) > np.log(SURPRISE):
        worst = int(errors.argmax())
        warn(
            f"{evidence[worst + 1].source} is {found[worst]:.3g} times as bright as {evidence[worst].source}, "
            f"not {claimed[worst]:.3g} as stated, so measured exposures are used. "
            "Check the exposures and their order, and that the values are linear."
        )


def _slope(dim: Cells, bright: Cells, layout: Layout) -> Estimate | None:
    """From all planes together; or from one colour, where the others are mostly clipped."""
    shared = np.isfinite(dim.signal + bright.signal)
    choices = [list(range(layout.planes)), *map(layout.planes_of, layout.distinct_colours)]
    planes = max(choices, key=lambda planes: shared[planes].all(axis=0).sum() * len(planes))
    line = fit_line(dim.view(planes), bright.view(planes), offset=0.0)
    return line.slope if line else None


def _raise_black(
    model: SensorModel, evidence: Evidence, error: np.ndarray, calibration: Calibration
) -> tuple[SensorModel, Evidence]:
    """Noise was measured against the stated black, so its curve moves too."""
    layout = calibration.layout
    points = {
        name: [replace(point, level=point.level - float(error[layout.colours.index(name[0])])) for point in own]
        for name, own in evidence.noise_points.items()
    }
    model = replace(model, black=tuple((model.black + error).tolist()))
    if evidence.noise_source == "frames":
        model = with_curves(model, fit_curves(points, layout, model.span, calibration.least_variance))
    return model, replace(evidence, noise_points=points)
