"""The denoising of a collapsed image: filter it at full size, then take its low frequencies from reduced images."""

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.fuse.anscombe import CollapsedStabiliser
from tilehdr.fuse.lift import shadow_lift
from tilehdr.fuse.passes import Passes, colour_means, filter_layout, filter_planes, reach, to_planes
from tilehdr.fuse.pyramid import mirrored, reduce, smooth
from tilehdr.fuse.temporal import Collapsed
from tilehdr.fuse.wpca import CHANNELS, PATCH, Lattice, Pass
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.layout import Layout

# The passes on the image reduced by each factor, from full size down.
Scales = dict[int, Passes]

# A second or a firm pass leaves even areas as smooth as wax. This share of the noise is put back, as fine grain.
SPARED = 0.03

_LOCAL = Pass(Lattice(4, 8, 4), level=4.0, flat=1.1, negligible=0.004)
_DENSE = _LOCAL._replace(lattice=Lattice(4, 4, 2))
_WIENER = Pass(Lattice(1, 13, 5), level=1.3, flat=0.015, negligible=0.02, neighbours=32, shifts=(1,))
# A pass that no other follows has to be surer of what is flat. Its groups turn a faint gradient into steps, which
# cancel only if their edges fall evenly on all rows and columns.
_QUARTER = (_LOCAL._replace(lattice=Lattice(1, 16, 7), flat=1.15),)
PRESETS: dict[str, Scales] = {
    "fast": {1: (_LOCAL._replace(flat=1.15, negligible=0.01),), 4: _QUARTER},
    "balanced": {1: (_LOCAL, _WIENER), 4: _QUARTER},
    "best": {
        1: (
            _DENSE._replace(negligible=0.002, shifts=(0, 1)),
            _WIENER._replace(lattice=Lattice(1, 10, 3), negligible=0.004, shifts=(0, 1)),
        ),
        2: (_DENSE, _WIENER._replace(negligible=0.004)),
        4: _QUARTER,
    },
}


# Demosaicking and compression leave a developed picture's noise in clumps, which a search for similar patches would
# follow. One firmer pass does as well as two, in a third of the time.
_DEVELOPED: Scales = {1: (_LOCAL._replace(lattice=Lattice(1, 24, 7), level=6.0, flat=1.15),), 4: _QUARTER}


def scales_for(preset: str, bracket: Bracket) -> Scales:
    """None has a wider halo than the preset's own."""
    return _DEVELOPED if bracket.models[bracket.reference].developed and preset != "best" else PRESETS[preset]


def halo(scales: Scales, layout: Layout) -> int:
    """How many plane pixels around it a pixel of `denoise` depends on."""
    margin = widest = 0
    for factor, passes in reversed(_reduced(scales, layout)):
        margin += 5 * factor // 2  # to the far side of the next cell but one
        widest = max(widest, margin + factor * sum(step.reach for step in passes))
    return max(widest, margin + reach(scales[1], layout))


def denoise(collapsed: Collapsed, box: Box, core: Box, bracket: Bracket, scales: Scales, strength: float) -> np.ndarray:
    """Denoise a collapsed image: section 3.3 of the paper, on the frames' mean instead of on each frame.

    Parameters
    ----------
    collapsed
        Light and its noise variance, float32 (plane, y, x). It is mirrored past its edges.
    box, core
        Where `collapsed` lies in the image, and the part of it to return, in plane pixels.
    strength
        A factor on the noise's standard deviation.

    Returns
    -------
    The light in `core`, float32 (plane, y, x).
    """
    layout, curve, reduced = bracket.layout, CollapsedStabiliser.of(bracket), _reduced(scales, bracket.layout)
    # Each scale corrects the one before, which therefore has to cover the cells that it interpolates between.
    targets = [core]
    for factor, _ in reversed(reduced):
        targets.insert(0, targets[0].shrink(factor).grow(2).scale(factor))

    area = targets[0].grow(reach(scales[1], layout)).shrink(2).scale(2)
    values, noise = curve.stabilise(*(mirrored(image, box, area) for image in collapsed))
    passes = _for_noise(scales[1], 1, bracket, strength)
    result = filter_layout(values, noise, area, targets[0], passes, curve.black, layout)
    if len(passes) > 1 or bracket.models[bracket.reference].developed:
        result += np.float32(SPARED) * (values[:, *targets[0].relative_to(area).slices] - result)
    del values, noise

    for (factor, passes), held, target in zip(reduced, targets, targets[1:], strict=False):
        cells = held.shrink(factor)
        area = cells.grow(sum(step.reach for step in passes))
        # Means of light, not of stabilised values: whatever the finer scales did, the level is that of the frames.
        light, variance = (reduce(mirrored(image, box, area.scale(factor)), factor) for image in collapsed)
        light, variance = colour_means(light, layout), colour_means(variance, layout, 2) / np.float32(factor**2)
        values, noise = curve.stabilise(light, variance)
        coarse = filter_planes(values, noise, area, cells, _for_noise(passes, factor, bracket, strength), curve.black)
        coarse -= curve.apply(colour_means(reduce(curve.restore(result), factor), layout))
        coarse *= _evenness(noise)[:, *cells.relative_to(area).slices]
        if target == core:
            lift = shadow_lift(light, variance, values, noise, factor)[:, *cells.relative_to(area).slices]
            coarse -= lift * np.float32(min(strength, 1) ** 2)
        result = (
            to_planes(smooth(coarse), cells.grow(-1), factor, target, layout)
            + result[:, *target.relative_to(held).slices]
        )
    return curve.restore(result)


def _evenness(noise: np.ndarray) -> np.ndarray:
    """The share of each cell's correction to keep: all of it, unless the noise around it varies more than twofold in σ.

    A correction errs by as much as the noisiest cell nearby. A sun, which one short frame saw, would swamp the sky.
    """
    around = np.ones((7, 7), np.uint8)
    return np.minimum(4 * np.stack([cv2.erode(plane, around) / cv2.dilate(plane, around) for plane in noise]), 1)


def _reduced(scales: Scales, layout: Layout) -> list[tuple[int, Passes]]:
    """The scales below full size. A large cell is so wide, and has so many samples, that half the factor will do."""
    halved = layout.planes > CHANNELS
    return [(factor // 2 if halved else factor, passes) for factor, passes in scales.items() if factor > 1]


def _for_noise(passes: Passes, factor: int, bracket: Bracket, strength: float) -> Passes:
    """Passes for an image reduced by `factor`, whose noise is stated as if it were white and of strength 1."""
    model = bracket.models[bracket.reference]
    pixel, patch = grain_at(factor, model.grain), grain_at(PATCH * factor, model.grain)
    # A developed frame's variance includes errors of its curve, so a group that varies less may still hold texture.
    certain = 0.2 if model.developed and factor == 1 else 1.0
    if factor == 1 and bracket.layout.planes != 3:
        # Here a patch's pixels are not the image's neighbours, so all components get the noise of the smoothest.
        level, correlation = patch, 0.0
    else:
        # The mean of three pixels with correlation ρ has 1 + (4ρ + 2ρ²) / 3 times the variance of white noise's.
        level, correlation = pixel, float(np.clip(np.sqrt(max(1.5 * np.sqrt(patch / pixel) - 0.5, 1)) - 1, 0, 0.9))
    return tuple(
        step._replace(
            level=step.level * level * strength**2,
            flat=step.flat * certain * pixel * strength**2,
            negligible=step.negligible / factor / strength,
            correlation=correlation,
        )
        for step in passes
    )


def grain_at(side: int, grain: tuple[float, float]) -> float:
    """The variance of means of `side` × `side` pixels over what white noise gives, from that of 2×2 and 4×4.

    Once a square is wider than the correlation, only its rim falls short, so the root is linear in 1 / side.
    """
    two, four = np.sqrt(grain)
    return 1.0 if side == 1 else float(four + max(four - two, 0) * (1 - 4 / side)) ** 2
