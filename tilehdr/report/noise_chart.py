"""The report's chart of a noise curve and the samples that it was fitted to, as SVG."""

from html import escape

import numpy as np

from tilehdr.sensor.layout import Layout
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.noise_curve import NoisePoint

LEFT, RIGHT, TOP, BOTTOM = 56, 560, 12, 300
_INKS = {"R": "#f26d6d", "G": "#5fc878", "B": "#6d9ff2", "C": "#52c7d3", "M": "#d873d3", "Y": "#d9c85a"}
_OTHER_INK = "#bbb"


def noise_chart(model: SensorModel, layout: Layout, samples: dict[str, list[NoisePoint]]) -> str:
    """σ against the level above black, both in sensor values and on logarithmic axes."""
    levels = np.geomspace(model.span / 2**13, model.span, 40)
    curves = {
        colour: np.sqrt(np.maximum(model.gain[plane] * levels + model.read_variance[plane], 1e-30))
        for plane, colour in enumerate(layout.colours)
    }
    across = np.log10(levels[[0, -1]])
    up = np.log10([min(curve[0] for curve in curves.values()) / 2, max(curve[-1] for curve in curves.values()) * 3])

    def x_of(level: np.typing.ArrayLike) -> np.ndarray:
        return np.interp(np.log10(np.maximum(level, levels[0])), across, (LEFT, RIGHT))

    def y_of(sigma: np.typing.ArrayLike) -> np.ndarray:
        return np.interp(np.log10(np.maximum(sigma, 1e-30)), up, (BOTTOM, TOP))

    parts = [f'<path class="grid" d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}"/>']
    for tick in _ticks(across, (1,)):
        parts.append(f'<path class="grid" d="M{x_of(tick):.0f} {TOP}V{BOTTOM}"/>')
        parts.append(label(f"{tick:g}", x_of(tick), BOTTOM + 16))
    for tick in _ticks(up, (1, 2, 5)):
        parts.append(f'<path class="grid" d="M{LEFT} {y_of(tick):.0f}H{RIGHT}"/>')
        parts.append(label(f"{tick:g}", LEFT - 6, y_of(tick) + 4, "end"))
    for colour, curve in curves.items():
        line = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(x_of(levels), y_of(curve), strict=True))
        parts.append(f'<polyline points="{line}" fill="none" stroke-width="1.5" stroke="{_ink(colour)}"/>')
    for row, (colour, points) in enumerate(samples.items()):
        places = [(x_of(point.level), y_of(np.sqrt(point.variance))) for point in points]
        legend = TOP + 14 + 16 * row
        dots = "".join(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="2.5"/>' for x, y in [*places, (LEFT + 16, legend)])
        parts.append(f'<g fill="{_ink(colour)}" fill-opacity="0.7">{dots}</g>')
        parts.append(label(colour, LEFT + 26, legend + 4, "start"))
    parts.append(label("σ against the level above black, in sensor values", (LEFT + RIGHT) / 2, BOTTOM + 36))
    return f'<svg viewBox="0 0 576 344" role="img" aria-label="Noise curve">{"".join(parts)}</svg>'


def _ink(colour: str) -> str:
    return _INKS.get(colour, _OTHER_INK)


def _ticks(decades: np.ndarray, steps: tuple[int, ...]) -> list[float]:
    ticks = (step * 10.0**power for power in range(int(decades[0]) - 1, int(decades[1]) + 1) for step in steps)
    return [tick for tick in ticks if decades[0] <= np.log10(tick) <= decades[1]]


def label(text: str, x: np.ndarray | float, y: np.ndarray | float, anchor: str = "middle") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{escape(text)}</text>'
