"""The rotation of planes into decorrelated channels, which the paper's method filters one at a time."""

from functools import cache

import numpy as np

from tilehdr.sensor.layout import Layout

# The paper's rotation of R, G1, G2, B. It is orthonormal to four digits.
YUVW = np.array(
    [[0.5, 0.5, 0.5, 0.5], [-0.5, 0.5, 0.5, -0.5], [0.65, 0.2784, -0.2784, -0.65], [-0.2784, 0.65, -0.65, 0.2784]]
)


@cache
def colour_rotation(layout: Layout) -> np.ndarray:
    """An orthonormal matrix from planes to channels: brightness, then colours, then what differs within a colour."""
    if layout.is_bayer:
        red = layout.colours.index("R")
        # R, G1, G2, B lie in this order in a mirrored RGGB cell.
        basis = YUVW[:, [site ^ red for site in range(4)]]
    else:
        colours = np.array(list(layout.colours))
        columns = [np.ones(len(colours)), *(colours == colour for colour in sorted(set(layout.colours))[1:])]
        # Cosines over a cell, smoothest first, leave the last channels of a large cell with little but noise.
        cosines = np.cos(np.pi * np.outer(np.arange(layout.period), np.arange(layout.period) + 0.5) / layout.period)
        orders = sorted(np.ndindex(layout.period, layout.period), key=sum)[1:]
        basis = np.array([*columns, *(np.outer(cosines[y], cosines[x]).ravel() for y, x in orders)], float)
    return np.linalg.qr(basis.T, mode="complete")[0].T.astype(np.float32)
