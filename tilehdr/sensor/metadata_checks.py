"""Warnings of metadata that is missing or that the pixels contradict, and that only the user can correct."""

from collections.abc import Sequence

import numpy as np

from tilehdr.sensor.frame import Frame, Warn

BEYOND_WHITE = 1.9  # spans; cameras go a little past their white level, but not by a whole bit
MORE_ALIKE = 4.0  # times, that one diagonal's sites must be before they are taken for the greens
LEAST_CELLS = 100


def check_metadata(frames: Sequence[Frame], overviews: Sequence[np.ndarray], warn: Warn) -> None:
    """At most one warning of each kind."""
    for check in (_white_too_low, _greens_elsewhere, _colour_unknown):
        if message := next(filter(None, map(check, frames, overviews)), None):
            warn(message)


def _colour_unknown(frame: Frame, _: np.ndarray) -> str | None:
    camera = frame.camera
    if frame.reader not in ("LibRaw", "DNG") or camera.xyz_to_camera is not None or frame.layout.planes == 1:
        return None
    return (
        f"{frame.source}: no colour matrix is known for {f'the {camera.name}' if camera.name else 'this camera'}, "
        "so colours will be pale and off in hue. Give a DNG or a DCP profile of that camera with --camera-profile."
    )


def _white_too_low(frame: Frame, overview: np.ndarray) -> str | None:
    black, white = max(frame.black), max(frame.white)
    if np.mean(overview[0] > black + BEYOND_WHITE * (white - black)) < 0.001:
        return None
    return (
        f"{frame.source}: values reach {np.nanmax(overview[1]):g}, but all above the white level {white:g} count "
        "as clipped. If that is wrong, give --white."
    )


def _greens_elsewhere(frame: Frame, overview: np.ndarray) -> str | None:
    """A mosaic's greens are alike. A crop by an odd number of pixels moves them to the other diagonal."""
    if not frame.layout.is_bayer:
        return None
    colours, cells = frame.layout.colours, overview[0, :, ::3, ::3]
    cells = cells[:, (cells < 0.8 * min(frame.white)).all(axis=0)]
    if cells.shape[1] < LEAST_CELLS:
        return None
    # How much the two sites of each diagonal differ.
    falling, rising = (abs(float(np.mean(cells[one] - cells[3 - one]))) for one in (0, 1))
    stated, other = (falling, rising) if colours[0] == "G" else (rising, falling)
    level = float(cells.mean() - np.mean(frame.black))
    is_lit = level >= 0.005 * min(frame.white)
    stated_differ = stated >= 0.1 * level
    others_agree = other <= min(stated / MORE_ALIKE, 0.02 * level)
    if not (is_lit and stated_differ and others_agree):
        return None
    patterns = "RGGB or BGGR" if colours[0] == "G" else "GRBG or GBRG"
    return f"{frame.source}: the greens do not lie as in {colours}, so colours will be wrong. Try --pattern {patterns}."
