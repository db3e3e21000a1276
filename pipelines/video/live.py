"""Merge frames as a camera delivers them, and meter each result: python live.py

The camera here is simulated. Put your own generator of (y, x) sensor values in its place.
"""

from collections.abc import Iterator

import numpy as np

import tilehdr

BLACK, WHITE = 256, 4095
EXPOSURES = (1, 8)


def camera(frames: int = 12) -> Iterator[np.ndarray]:
    """A lamp that crosses a dim wall, and is too bright for the long exposure."""
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:96, :160]
    wall = 0.01 * (2 + np.sin(x / 5) * np.sin(y / 7))
    for index in range(frames):
        light = wall + 0.6 * np.exp(-((x - 40 - 3 * index) ** 2 + (y - 48) ** 2) / 200)
        signal = rng.poisson(light * EXPOSURES[index % 2] * (WHITE - BLACK))
        yield (BLACK + signal + rng.normal(0, 3, signal.shape)).round().clip(0, WHITE).astype(np.uint16)


def main() -> None:
    results = tilehdr.stream(camera(), exposures=EXPOSURES, pattern="RGGB", black=BLACK, white=WHITE)
    for index, light in enumerate(results):
        print(f"frame {index}: wall {float(light[:16].mean()):.4f}, lamp {float(light.max()):.2f}")


if __name__ == "__main__":
    main()
