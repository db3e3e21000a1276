"""Exposure ratios and black levels, refined by comparing aligned frames."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import cv2
import numpy as np

from tilehdr.sensor.agreement import Cells, Line, Pairs, coarsen, coarsening
from tilehdr.sensor.calibration import Calibration
from tilehdr.sensor.frame import Warn
from tilehdr.sensor.noise import fit_curves, with_curves
from tilehdr.sensor.response import Response

SIGNIFICANT = 3.0  # standard errors
AGREEMENT = 0.006  # Stated exposures stand while every frame is within this of its own.
USELESS = 0.05  # the standard error of a ratio from which the pixels cannot tell
SURPRISE = 2 ** (1 / 3)  # The user is told of a ratio that is wrong by more than this factor.


def refine_exposures(
    calibration: Calibration, overviews: Sequence[np.ndarray], homographies: Sequence[np.ndarray | None], warn: Warn
) -> Calibration:
    """Correct what the frames clearly contradict, and leave the rest exactly as it is.

    Each homography takes a cell (x, y) of the reference's overview to that frame's; None stands for no motion.
    """
    responses = calibration.responses
    if len(responses) < 2:
        return calibration
    order = sorted(range(len(responses)), key=lambda index: responses[index].exposure)
    cells = [
        _register(coarsen(overview, response, calibration.cell_pixels), homography, coarsening(overview))
        for overview, response, homography in zip(overviews, responses, homographies, strict=True)
    ]
    lines = [_compare(cells[dim], cells[bright], responses[dim].span) for dim, bright in pairwise(order)]
    calibration = _with_exposures(calibration, order, lines, warn)
    return _with_blacks(calibration, order, lines, warn)


def _register(cells: Cells, homography: np.ndarray | None, side: int) -> Cells:
    if homography is None or np.allclose(homography, np.eye(3)):
        return cells
    centre = (side - 1) / 2
    to_overview = np.array([[side, 0, centre], [0, side, centre], [0, 0, 1]])
    matrix = np.linalg.inv(to_overview) @ np.asarray(homography) @ to_overview

    def warp(planes: np.ndarray) -> np.ndarray:
        size, flags = planes.shape[:0:-1], cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return np.stack([cv2.warpPerspective(plane, matrix, size, flags=flags, borderValue=np.nan) for plane in planes])

    return Cells(warp(cells.signal), warp(cells.variance))


def _compare(dim: Cells, bright: Cells, span: float) -> Line | None:
    """The line between two frames. It has an offset only where that is beyond doubt."""
    pairs = Pairs(dim, bright)
    line = pairs.fit(offset=True)
    if not line or abs(line.offset) < max(2 * SIGNIFICANT * line.offset_error, span / 8192):
        line = pairs.fit(offset=False)
    return line if line and line.slope_error < USELESS else None


def _with_exposures(calibration: Calibration, order: list[int], lines: list[Line | None], warn: Warn) -> Calibration:
    responses, evidence = calibration.responses, calibration.evidence
    corrections = np.ones(len(order))
    for (dim, bright), line in zip(pairwise(order), lines, strict=True):
        change = 1.0
        if line:
            expected = float(responses[dim].units.mean() / responses[bright].units.mean())
            surplus = abs(np.log(expected / line.slope))
            if surplus > SIGNIFICANT * line.slope_error or evidence[dim].exposure_source == "measured":
                change = expected / line.slope
            if change != 1 and surplus > np.log(SURPRISE) and evidence[dim].exposure_source == "stated":
                warn(
                    f"{evidence[bright].source} is {1 / line.slope:.3g} times as bright as {evidence[dim].source}, "
                    f"not {1 / expected:.3g} as stated, so the measured ratio is used. "
                    "Check the exposures, and that the values are linear."
                )
        corrections[bright] = corrections[dim] * change
    if evidence[0].exposure_source != "measured" and corrections.max() < (1 + AGREEMENT) * corrections.min():
        return calibration
    exposures = corrections * [response.exposure for response in responses]
    exposures = (exposures / exposures.min()).tolist()
    return replace(
        calibration,
        responses=[replace(response, exposure=value) for response, value in zip(responses, exposures, strict=True)],
        evidence=[replace(own, exposure_source="measured") for own in evidence],
    )


def _with_blacks(calibration: Calibration, order: list[int], lines: list[Line | None], warn: Warn) -> Calibration:
    """A black level that is too low by e leaves an offset of e · (1 − slope) between two frames."""
    # Frames of nearly one exposure say nothing about the black that they share.
    telling = [line for line in lines if line and line.slope < 0.8]
    errors = [line.offset / (1 - line.slope) for line in telling if line.offset]
    if not errors or 2 * len(errors) < len(telling) or min(errors) * max(errors) < 0:
        return calibration
    error = float(np.median(errors))
    responses = [_raise_black(calibration, index, error) for index in range(len(order))]
    if abs(error) > responses[0].span / 500:
        stated = np.mean(calibration.responses[0].black)
        warn(f"The frames agree on a black level of {stated + error:.4g}, not {stated:.4g}, so that is used.")
    return replace(calibration, responses=responses)


def _raise_black(calibration: Calibration, index: int, error: float) -> Response:
    response, evidence = calibration.responses[index], calibration.evidence[index]
    response = replace(response, black=tuple(level + error for level in response.black), span=response.span - error)
    if evidence.noise_source != "frames":
        return response
    points = {
        name: [replace(point, level=point.level - error) for point in own]
        for name, own in evidence.noise_points.items()
    }
    return with_curves(response, fit_curves(points, calibration.layout, response.span, calibration.least_variance))
