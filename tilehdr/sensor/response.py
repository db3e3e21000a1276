"""Recover a camera's response, g⁻¹ in the paper's equation 1, from the frames of a bracket.

As for Debevec and Malik (1997), the logarithm of light differs by one step between two frames, at every level. Here the
unknown is the logarithm of that curve's slope, so the curve always rises, and the steps are unknown too. Frames then
give the curve up to a power (Grossberg and Nayar 2003), which the stated exposures or a usual camera's contrast settle.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tilehdr.sensor.comparagram import CODE, Comparagram
from tilehdr.sensor.frame import Response

CODES = np.linspace(0, 1, 256)  # at which a response is tabulated
_MIDTONES = np.array([0.032, 0.578])  # the light that sRGB gives the codes 50 and 200
_USUAL_CONTRAST = 1.2  # of a camera's picture between those, over that of the scene
_USUAL_CUT, _USUAL_SHOULDER = 2.0**-8, 6.0  # the light below code 1, and by how much the midtones are brightened
_KNOTS = 28
_TOE, _SHOULDER = 0.002, 0.15  # how far beyond the ends of the codes the fit's axis has its poles
_STIFFNESS = 1.0, 15.0  # the cost of the first and the second differences of the slope's logarithm
_OUTLIER = 2.0  # standard errors, at which a point has half its weight
_ROUNDS = 12
_FITS = 0.4 * CODE  # A curve that misses the points by less is right.
_ROUNDED = 1.05  # A bracket spans the stops that its shutter speeds state, to within this factor.
_AGREE = 1.25  # A step that needs a power this far from the others' is stated wrongly.
_PLAUSIBLE = 2.5  # and so are steps that need this many times the usual contrast, or as much less


def recover_response(
    comparagrams: Sequence[Comparagram],
    exposures: Sequence[float] | None,
    stated: np.ndarray,
    *,
    top: float = 1.0,
    tolerance: float = _FITS,
    trusted: bool = False,
    usual_contrast: float = _USUAL_CONTRAST,
) -> Response:
    """The light that each code stands for.

    Parameters
    ----------
    comparagrams, top
        From `compare_frames`.
    exposures
        Of each frame, in any unit; None if they are unknown.
    stated
        The light at `CODES` by the file's transfer curve. It is kept unless the frames contradict it.
    tolerance
        By how much of the range of codes the frames may miss that curve.
    trusted
        Whether that curve outweighs exposures which only a power of it would meet.
    usual_contrast
        What is assumed of the midtones where the exposures are unknown, relative to the stated curve.
    """
    if not comparagrams:
        return _tabulated(stated, top, "stated")
    given = np.log(np.maximum(stated, 1e-9))
    fitted = _fit(comparagrams, top)
    midtones = np.interp(_MIDTONES * np.interp(top, CODES, stated), stated, CODES)
    fitted *= np.ptp(np.interp(midtones, CODES, given)) / np.ptp(np.interp(midtones, CODES, fitted)) / usual_contrast
    if _misfit(comparagrams, given) < max(tolerance, 1.5 * _misfit(comparagrams, fitted)):
        power = _power(comparagrams, given, exposures)
        if trusted or power is None or 1 / _ROUNDED < power < _ROUNDED:
            return _tabulated(stated, top, "stated")
    power = _power(comparagrams, fitted, exposures)
    light = np.exp(fitted * (power or 1))
    # Where a camera cuts its shadows off, code 0 stands for all light below that of code 1.
    light[0] = max(2 * light[1] - light[2], 0) / 2
    return _tabulated(light, top, "recovered" if power else "assumed")


def usual_response() -> Response:
    """For frames so far apart that they share no tones. It takes the shadows to be cut off, as cameras often have them.

    Otherwise the faintest codes of the dark frame would measure a vast step, and their errors would outshine the rest.
    """
    light = _USUAL_CUT + CODES / (1 + _USUAL_SHOULDER * (1 - CODES))
    light[0] /= 2
    return _tabulated(light, 1.0, "assumed")


def common_response(responses: Sequence[Response]) -> Response:
    """One curve for several brackets of a camera: the median of those that rest on the best evidence."""
    best = min(responses, key=lambda each: ("recovered", "assumed", "stated").index(each.source))
    alike = [each.light for each in responses if (each.source, each.of_linear) == (best.source, best.of_linear)]
    return replace(best, light=_tabulated(np.median(alike, axis=0), 1.0, best.source).light)


def _tabulated(light: np.ndarray, top: float, source: str) -> Response:
    scaled = np.minimum(light / np.interp(top, CODES, light), 1)
    return Response(tuple(float(f"{value:.6g}") for value in scaled), source)


def _axis(codes: np.ndarray, top: float) -> np.ndarray:
    """From 0 to 1, and stretched towards both ends, so that a curve with a toe and a shoulder is nearly straight."""
    shares = np.minimum(np.append(codes / top, (0, 1)), 1)
    *along, first, last = np.log(shares + _TOE) - np.log(1 + _SHOULDER - shares)
    return (np.array(along) - first) / (last - first)


def _fit(comparagrams: Sequence[Comparagram], top: float) -> np.ndarray:
    """The logarithm of light at `CODES`, on any scale: Gauss–Newton with a Cauchy loss."""
    dark, bright, error = (np.concatenate([each[part] for each in comparagrams]) for part in (1, 2, 3))
    pair = np.repeat(np.eye(len(comparagrams)), [len(each.dark) for each in comparagrams], axis=0)
    grid = np.linspace(0, 1, 8 * _KNOTS + 1)
    middles = (grid[1:] + grid[:-1]) / 2
    hats = np.maximum(1 - np.abs(middles[:, None] * (_KNOTS - 1) - np.arange(_KNOTS)), 0)  # (interval, knot)

    def below(codes: np.ndarray) -> np.ndarray:
        """How much of each interval lies below each code."""
        return np.clip(_axis(codes, top)[:, None] - grid[:-1], 0, grid[1])

    between = below(bright) - below(dark)
    widths = [(below(codes + CODE / 2) - below(codes - CODE / 2)) / CODE for codes in (dark, bright)]
    # The last row fixes the scale, which the points leave open.
    prior = np.vstack([cost * np.diff(np.eye(_KNOTS), order, axis=0) for order, cost in enumerate(_STIFFNESS, 1)])
    prior = np.vstack([prior, np.ones(_KNOTS)])
    knots, weight = np.zeros(_KNOTS), np.ones(len(dark))
    steps = pair.T @ between.sum(axis=1) / pair.sum(axis=0)
    for _ in range(_ROUNDS):
        slope = np.exp(hats @ knots)
        sigma = error * (widths[0] + widths[1]).dot(slope)
        residual = (between @ slope - pair @ steps) / sigma
        # σ follows the slope, or the fit would flatten the curve to shrink its residuals.
        by_slope = (between - (residual * error)[:, None] * (widths[0] + widths[1])) * slope
        rows = np.hstack([by_slope @ hats, -pair]) * (weight / sigma)[:, None]
        system = np.vstack([rows, np.pad(prior, ((0, 0), (0, len(steps))))])
        change = np.linalg.lstsq(system, -np.concatenate([weight * residual, prior @ knots]))[0]
        change /= max(np.abs(change).max(), 1)
        knots, steps = knots + change[:_KNOTS], steps + change[_KNOTS:]
        weight = 1 / np.hypot(1, residual / (_OUTLIER * max(1.5 * np.median(np.abs(residual)), 1)))
    curve = below(CODES) @ np.exp(hats @ knots)
    return curve - curve[-1]


def _step(points: Comparagram, curve: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The logarithm of the ratio that a curve gives two frames, and each point's miss in codes and its weight."""
    slopes = np.gradient(curve[1:], CODE)
    slope = np.interp(points.dark, CODES[1:], slopes) + np.interp(points.bright, CODES[1:], slopes) + 1e-9
    gaps = np.interp(points.bright, CODES, curve) - np.interp(points.dark, CODES, curve)
    weight = 1 / (points.error * slope) ** 2
    step = _quantile(gaps, weight, 0.5)
    return step, np.abs(gaps - step) / slope, weight


def _misfit(comparagrams: Sequence[Comparagram], curve: np.ndarray) -> float:
    """By how much of the range of codes a curve misses the worst quarter of the points."""
    misses = np.concatenate([_step(each, curve)[1] for each in comparagrams])
    return _quantile(misses, np.concatenate([each.error for each in comparagrams]) ** -2, 0.75)


def _power(comparagrams: Sequence[Comparagram], curve: np.ndarray, exposures: Sequence[float] | None) -> float | None:
    """The power of a curve that gives the stated steps; None if none are stated, or if they cannot be true."""
    if exposures is None:
        return None
    claimed = np.array([np.log(exposures[each.frames[1]] / exposures[each.frames[0]]) for each in comparagrams])
    found = np.array([max(_step(each, curve)[0], 1e-6) for each in comparagrams])
    powers = claimed / found
    plausible = (powers > 1 / _PLAUSIBLE) & (powers < _PLAUSIBLE)
    if 2 * plausible.sum() <= len(powers):
        return None
    # Of two middle powers that disagree, the one nearer to 1 is likelier.
    ranked = np.sort(powers[plausible])
    usual = min(ranked[(len(ranked) - 1) // 2], ranked[len(ranked) // 2], key=lambda power: abs(np.log(power)))
    agree = plausible & (powers < _AGREE * usual) & (powers > usual / _AGREE)
    return float(claimed[agree].sum() / found[agree].sum())


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    order = np.argsort(values)
    return float(np.interp(share * weights.sum(), np.cumsum(weights[order]) - weights[order] / 2, values[order]))
