"""The report's chart of a camera's response, as SVG."""

from typing import Any

import numpy as np

from tilehdr.report.noise_chart import BOTTOM, LEFT, RIGHT, TOP, label
from tilehdr.sensor.frame import Response

_STOPS = 12  # below white, that the chart shows


def response_chart(response: Response) -> str:
    """The code that each amount of light is given."""

    def x_of(stops: Any) -> np.ndarray:
        return np.interp(stops, (-_STOPS, 0), (LEFT, RIGHT))

    def y_of(code: Any) -> np.ndarray:
        return np.interp(code, (0, len(response.light) - 1), (BOTTOM, TOP))

    parts = []
    for stops in range(-_STOPS, 1, 2):
        parts += [
            f'<path class="grid" d="M{x_of(stops):.0f} {TOP}V{BOTTOM}"/>',
            label(str(stops), x_of(stops), BOTTOM + 16),
        ]
    for code in range(0, len(response.light), 51):
        parts += [
            f'<path class="grid" d="M{LEFT} {y_of(code):.0f}H{RIGHT}"/>',
            label(str(code), LEFT - 6, y_of(code) + 4, "end"),
        ]
    across = x_of(np.log2(np.maximum(response.light, 2.0**-_STOPS)))
    line = " ".join(f"{x:.1f},{y_of(code):.1f}" for code, x in enumerate(across))
    parts.append(f'<polyline points="{line}" fill="none" stroke-width="1.5" stroke="#ddd"/>')
    parts.append(label("Code against light, in stops below white", (LEFT + RIGHT) / 2, BOTTOM + 36))
    return f'<svg viewBox="0 0 576 344" role="img" aria-label="Response curve">{"".join(parts)}</svg>'
