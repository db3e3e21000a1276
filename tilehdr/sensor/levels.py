"""Black levels and the balance of the two greens, where the frames contradict what their files state."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from tilehdr.parallel import for_each
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.robust_fit import SIGNIFICANT, Cells, Estimate, Line, View, fit_line, pool, smoothed

BEYOND_DOUBT = 5.0  # standard errors, before a black level is changed: a wrong one tints the shadows
LEAST_BLACK_ERROR = 2.0**-14  # of the span
SMOOTHING = 7  # cells along the side of a square, which is wider than most blur
DISTINCT = 0.8  # Frames with a slope above this are too alike to show the black level that they share.
# Greens that differ by less are not worth mending, and by more show a pattern in the scene.
LEAST_IMBALANCE, MOST_IMBALANCE = 0.002, 0.04
MOST_GREEN_OFFSET = 0.002  # of the span


def black_errors(frames: Sequence[Cells], layout: Layout, workers: int = 1) -> np.ndarray:
    """Check the black level, O in the paper's equation 2, against the frames.

    Errors e in two frames leave an offset of e_dim − slope · e_bright in the line between them.

    Parameters
    ----------
    frames
        Aligned, in order of exposure.
    layout
        The colour of each plane.

    Returns
    -------
    numpy.ndarray
        (frame, plane): by how many sensor values each black level lies above the stated one.
    """
    if frames[0].model.developed:
        return np.zeros((len(frames), layout.planes))
    lines = for_each(lambda pair: _line_despite_blur(pair[0].view(), pair[1].view()), pairwise(frames), workers)
    least = LEAST_BLACK_ERROR * frames[0].model.span
    # An error that all colours share shows most clearly in their mean.
    shared = _errors_by_frame(lines, least)
    errors = np.repeat(shared[:, None], layout.planes, axis=1)

    def rest_of(planes: list[int], dim: int) -> Line | None:
        line = lines[dim]
        return line and _unexplained(
            line, frames[dim].view(planes), frames[dim + 1].view(planes), shared[dim : dim + 2]
        )

    for planes in map(layout.planes_of, layout.distinct_colours) if layout.planes > 1 else ():
        rest = for_each(partial(rest_of, planes), range(len(lines)), workers)
        errors[:, planes] += _errors_by_frame(rest, least)[:, None]
    return errors if all(map(_is_plausible_black, frames, errors)) else np.zeros_like(errors)


def _line_despite_blur(dim: View, bright: View) -> Line | None:
    """The line between two frames, with the offset's error widened by as much as blur may have moved it.

    Blur lowers one frame's contrast, which tilts the line and so gives it an offset. Smoothing both frames shrinks
    such an offset, and leaves one that comes from a wrong black level.
    """
    line = fit_line(dim, bright)
    smooth = line and fit_line(*smoothed(dim, bright, SMOOTHING))
    if not line or not smooth:
        return None
    drift = line.offset.value - smooth.offset.value
    return Line(line.slope, Estimate(line.offset.value, float(np.hypot(line.offset.error, drift))))


def _is_plausible_black(cells: Cells, errors: np.ndarray) -> bool:
    """A black level cannot lie above much of the picture."""
    signal, noise = cells.view()
    margin = 4 * np.sqrt(noise.variance(errors.mean())) + 0.05 * abs(errors.mean())
    return bool(errors.mean() <= 0 or np.mean(signal < errors.mean() - margin) < 0.02)


def _unexplained(line: Line, dim: View, bright: View, errors: np.ndarray) -> Line | None:
    """One colour's line, at the slope of all, less the offset that known errors explain."""
    own = fit_line(dim, bright, slope=line.slope.value)
    if not own:
        return None
    offset = own.offset.value - errors[0] + line.slope.value * errors[1]
    return Line(line.slope, Estimate(offset, float(np.hypot(own.offset.error, line.offset.error))))


def _errors_by_frame(lines: Sequence[Line | None], least: float) -> np.ndarray:
    """Suppose one error in all frames. Then let each shorter frame depart from it, if it clearly does."""
    distinct = [line for line in lines if line and line.slope.value < DISTINCT]
    votes = [Estimate(*np.divide(line.offset, 1 - line.slope.value)) for line in distinct]
    common = pool(votes) if votes else Estimate(0, 0)
    errors = np.full(len(lines) + 1, common.value if common.differs(0, BEYOND_DOUBT, least) else 0.0)
    for dim, line in reversed(list(enumerate(lines))):
        if not line:
            continue
        from_brighter = line.slope.value * errors[dim + 1]
        if line.offset.differs(errors[dim] - from_brighter, 2 * BEYOND_DOUBT, 4 * least):
            errors[dim] = line.offset.value + from_brighter
    return errors


def green_imbalance(frames: Sequence[Cells], layout: Layout) -> tuple[float, float]:
    """By what share, and by what offset, a Bayer mosaic's second green exceeds its first. Each is 0 unless clear."""
    first, second = layout.planes_of("G")
    views = []
    for cells in frames:
        if min(cells.signal.shape[1:]) > 2:
            # The second green lies half a plane pixel away, which on a gradient is a difference of its own.
            down, across = np.gradient(cells.signal[first] + cells.signal[second])
            rise = (down + (across if first == 0 else -across)) / (4 * cells.pixels**0.5)
            upper = cells.view([second])
            views.append((upper._replace(signal=upper.signal - rise), cells.view([first])))
    slopes = [line.slope for pair in views if (line := fit_line(*pair))]
    slope = pool(slopes) if slopes else Estimate(1, 0)
    ratio = slope.value if slope.differs(1, SIGNIFICANT, LEAST_IMBALANCE) else 1.0
    offsets = [line.offset for pair in views if (line := fit_line(*pair, slope=ratio))]
    offset = pool(offsets) if offsets else Estimate(0, 0)
    span = frames[0].model.span
    if abs(ratio - 1) > MOST_IMBALANCE or abs(offset.value) > MOST_GREEN_OFFSET * span:
        return 0.0, 0.0
    return ratio - 1, offset.value if offset.differs(0, SIGNIFICANT, LEAST_BLACK_ERROR * span / 3) else 0.0


def with_even_greens(model: SensorModel, layout: Layout, share: float, offset: float) -> SensorModel:
    """Meet halfway, since nothing tells which green is right."""
    halves = np.zeros(layout.planes)
    halves[layout.planes_of("G")] = -0.5, 0.5
    sensitivity = tuple((1 + share * halves).tolist()) if share else ()
    return replace(model, black=tuple((model.black + offset * halves).tolist()), sensitivity=sensitivity)
