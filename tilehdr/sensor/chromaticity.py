"""CIE xy and XYZ, and the change from one white to another."""

import numpy as np

D65 = (0.3127, 0.3290)
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])


def xyz_of(x: float, y: float) -> np.ndarray:
    return np.array([x / y, 1.0, (1 - x - y) / y])


def adaptation(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The Bradford matrix that takes XYZ under one white to XYZ under another."""
    return np.linalg.solve(_BRADFORD, np.diag((_BRADFORD @ target) / (_BRADFORD @ source)) @ _BRADFORD)
