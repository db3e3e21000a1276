"""The demo scene: boathouses in the shade of a lake shore, against a low sun.

Positions are in image heights from the top left, and colours are linear sRGB.
"""

import cv2
import numpy as np

SHORE = 0.66
SHADE = 0.009  # the light on the near shore, where the sun's disc is about 0.9
PAINTS = ((0.62, 0.07, 0.05), (0.80, 0.50, 0.08), (0.10, 0.30, 0.50), (0.75, 0.72, 0.66), (0.50, 0.09, 0.06))
Colour = tuple[float, float, float]


def landscape(shape: tuple[int, int], seed: int = 0) -> np.ndarray:
    """Paint the scene as float32 (y, x, 3), with about twelve stops between its shadows and its sun."""
    canvas = _Canvas(shape, seed)
    sun = (0.72 * canvas.aspect, 0.37)
    _sky(canvas, sun)
    _mountains(canvas, sun)
    _pines(canvas)
    for index, paint in enumerate(PAINTS):
        _boathouse(canvas, 0.1 + 0.162 * index, 0.15 - 0.012 * index, paint, lit=index in (1, 3))
    _lake(canvas)
    _reeds(canvas)
    return canvas.image


def _rgb(*colour: float) -> np.ndarray:
    return np.array(colour, np.float32)


class _Canvas:
    def __init__(self, shape: tuple[int, int], seed: int) -> None:
        self.height, self.width = shape
        self.aspect = self.width / self.height
        self.image = np.zeros((*shape, 3), np.float32)
        self.y = (np.arange(self.height, dtype=np.float32) / self.height)[:, None]
        self.x = (np.arange(self.width, dtype=np.float32) / self.height)[None, :]
        self.rng = np.random.default_rng(seed)

    def fractal(self, across: float, down: float, octaves: int, rows: int | None = None) -> np.ndarray:
        """Noise of about unit spread, whose largest features number `across` and `down` in an image height."""
        total = np.zeros((rows or self.height, self.width), np.float32)
        for octave in range(octaves):
            grid = (int(down * 2**octave) + 2, int(across * self.aspect * 2**octave) + 2)
            if octave and (grid[0] > self.height or grid[1] > self.width):
                break
            noise = self.rng.standard_normal(grid, np.float32)
            total += 0.55**octave * cv2.resize(noise, total.shape[::-1], interpolation=cv2.INTER_CUBIC)
        return total

    def below(self, outline: np.ndarray | float) -> np.ndarray:
        """The coverage of everything under a line."""
        return np.clip((self.y - outline) * self.height + 0.5, 0, 1)

    def cover(self, polygons: list) -> np.ndarray:
        """The coverage of convex polygons of (x, y) corners."""
        mask = np.zeros((self.height, self.width), np.uint8)
        for corners in polygons:
            cv2.fillConvexPoly(
                mask, np.rint(np.array(corners) * self.height * 16).astype(np.int32), 255, cv2.LINE_AA, 4
            )
        return mask / np.float32(255)

    def paint(self, coverage: np.ndarray, colour: np.ndarray, shading: np.ndarray | float = 1.0) -> None:
        coverage = np.broadcast_to(coverage, self.image.shape[:2])
        left, top, width, height = cv2.boundingRect((coverage > 0).astype(np.uint8))
        part = np.s_[top : top + height, left : left + width]
        shaded = (
            np.broadcast_to(colour, self.image.shape)[part] * np.broadcast_to(shading, coverage.shape)[part][..., None]
        )
        self.image[part] += coverage[part][..., None] * (shaded - self.image[part])


def _distance(canvas: _Canvas, sun: tuple[float, float], flatten: float = 1.0) -> np.ndarray:
    return np.hypot((canvas.x - sun[0]) / flatten, canvas.y - sun[1])[..., None]


def _sky(canvas: _Canvas, sun: tuple[float, float]) -> None:
    near, wide = _distance(canvas, sun), _distance(canvas, sun, flatten=3)
    canvas.image += _rgb(0.012, 0.03, 0.075) + _rgb(0.42, 0.2, 0.05) * np.exp(-wide / 0.09)
    canvas.image += _rgb(0.5, 0.36, 0.16) * np.exp(-near / 0.06)
    density = canvas.fractal(2.5, 11, 7)
    # A cloud is bright where it thins out towards the sun, which is below it.
    rim = np.clip(0.7 + 0.6 * (density - np.roll(density, -max(canvas.height // 90, 1), axis=0)), 0.25, 1.6)
    glow = _rgb(0.075, 0.05, 0.06) + _rgb(0.7, 0.33, 0.12) * np.exp(-wide / 0.13)
    canvas.paint(np.clip(0.8 * density - 0.15, 0, 0.9), glow, rim)
    canvas.paint(np.clip((0.022 - near[..., 0]) * canvas.height + 0.5, 0, 1), _rgb(1.0, 0.88, 0.6))


def _mountains(canvas: _Canvas, sun: tuple[float, float]) -> None:
    haze = _rgb(0.025, 0.028, 0.05) + _rgb(0.3, 0.13, 0.04) * np.exp(-_distance(canvas, sun) / 0.16)
    valley = np.minimum(np.abs(canvas.x - sun[0]), 0.8)
    for top, rise, veil in ((0.45, 0.16, 0.8), (0.53, 0.2, 0.35), (0.62, 0.26, 0.1)):
        ridge = top - rise * valley + 0.018 * canvas.fractal(4, 0, 8, rows=1)
        rock = 1 + (0.3 - 0.3 * veil) * np.tanh(canvas.fractal(22, 16, 5))
        mist = 1 + 2.5 * np.clip(canvas.y - ridge, 0, 0.2)
        canvas.paint(canvas.below(ridge), veil * haze + SHADE * _rgb(0.1, 0.16, 0.12), rock * mist)


def _pines(canvas: _Canvas) -> None:
    needles = np.exp(0.45 * canvas.fractal(90, 140, 2))
    for green in (_rgb(0.07, 0.15, 0.09), _rgb(0.1, 0.24, 0.08)):
        boughs = []
        for x in canvas.rng.uniform(0, 0.95, 16):
            height = canvas.rng.uniform(0.6, 1) * (0.46 - 0.36 * x)
            for share in np.linspace(0, 1, 26):
                y = SHORE - height * (1 - share)
                left, right = (0.005 + 0.2 * height * share) * canvas.rng.uniform(0.5, 1, 2)
                boughs.append([(x, y - 0.05 * height), (x + right, y + 0.05 * height), (x - left, y + 0.04 * height)])
        canvas.paint(canvas.cover(boughs), SHADE * green, needles)


def _boathouse(canvas: _Canvas, centre: float, width: float, paint: Colour, lit: bool) -> None:
    def outline(*corners: tuple[float, float]) -> list[tuple[float, float]]:
        return [(centre + x * width, SHORE - y * width) for x, y in corners]

    def board(left: float, low: float, right: float, high: float) -> list[tuple[float, float]]:
        return outline((left, low), (right, low), (right, high), (left, high))

    grain = 1 + 0.1 * canvas.fractal(150, 12, 2)
    planks = 1 - 0.6 * np.cos((canvas.x - centre) / width * 13 * np.pi) ** 12
    wall = outline((-0.5, 0), (0.5, 0), (0.5, 0.65), (0, 1.1), (-0.5, 0.65))
    canvas.paint(canvas.cover([wall]), SHADE * _rgb(*paint), grain * planks)
    trim = [outline((0, 1.14), (side, 0.63), (side, 0.57), (0, 1.07)) for side in (-0.57, 0.57)]
    trim += [board(-0.4, 0.03, -0.04, 0.52), board(0.08, 0.22, 0.4, 0.52), board(-0.09, 0.68, 0.09, 0.86)]
    canvas.paint(canvas.cover([*trim, board(-0.56, 0, 0.56, 0.035)]), SHADE * _rgb(0.85, 0.85, 0.82), grain)
    slats = 1 - 0.6 * np.cos((canvas.x + canvas.y) / width * 16 * np.pi) ** 8
    canvas.paint(canvas.cover([board(-0.37, 0.04, -0.07, 0.49)]), SHADE * _rgb(0.22, 0.13, 0.07), slats)
    panes = [board(x, y, x + 0.11, y + 0.1) for x in (0.11, 0.26) for y in (0.25, 0.39)]
    panes.append(board(-0.06, 0.71, 0.06, 0.83))
    canvas.paint(canvas.cover(panes), _rgb(0.2, 0.1, 0.025) if lit else SHADE * _rgb(0.05, 0.08, 0.14))


def _lake(canvas: _Canvas) -> None:
    depth = np.maximum(canvas.y - SHORE, 0)
    ripples = canvas.fractal(9, 110, 3)
    x = canvas.x + (0.001 + 0.012 * depth) * ripples
    y = SHORE - 1.25 * depth + 0.035 * depth * canvas.fractal(12, 130, 3)
    mirrored = cv2.remap(canvas.image, x * canvas.height, y * canvas.height, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT)
    water = mirrored * _rgb(0.4, 0.43, 0.46) + SHADE * _rgb(0.02, 0.04, 0.06)
    canvas.paint(canvas.below(SHORE), water, 1 + 0.1 * np.tanh(ripples))


def _reeds(canvas: _Canvas) -> None:
    for straw in (_rgb(0.1, 0.16, 0.04), _rgb(0.4, 0.34, 0.1)):
        blades = []
        for x in canvas.rng.uniform(0, canvas.aspect, 260):
            height = canvas.rng.uniform(0.2, 1) * (0.03 + 0.6 * (x / canvas.aspect - 0.55) ** 2)
            blades.append([(x - 0.002, 1), (x + 0.002, 1), (x + canvas.rng.normal(0, 0.2) * height, 1 - height)])
        canvas.paint(canvas.cover(blades), SHADE * straw)
