"""Positions and the canvas are stored as half floats, whose 11 bits are finer than a sensor's noise."""

import cv2
import numpy as np

LARGEST = 65504.0


def to_half(values: np.ndarray) -> np.ndarray:
    """OpenCV converts several times as fast as NumPy."""
    rows = values.clip(-LARGEST, LARGEST).reshape(len(values), -1)
    return cv2.add(rows, np.zeros(1), dtype=cv2.CV_16F).reshape(values.shape)


def from_half(values: np.ndarray) -> np.ndarray:
    return cv2.add(values.reshape(len(values), -1), np.zeros(1), dtype=cv2.CV_32F).reshape(values.shape)
