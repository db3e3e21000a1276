"""The motion of each frame as a whole, from the overviews."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from tilehdr.align.flow import Effort, dense_flow, residual_flow, squared
from tilehdr.align.homography import enlarge, positions_of, reach, stretch, translation
from tilehdr.align.layers import Layer, find_layers
from tilehdr.align.matching import Matcher, halve, sample, sample_field, to_bytes
from tilehdr.align.registration import global_motion, relight_roughly
from tilehdr.box import Box
from tilehdr.parallel import for_each
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.reference import BLURRED
from tilehdr.sensor.robust_fit import LINEAR
from tilehdr.sensor.stabiliser import VarianceStabiliser, to_light

_SHORTEST = 16  # plane pixels: a block finds a smaller movement by itself
_LONGEST = 256  # plane pixels of movement within the scene: bounds the window that a block reads
_NOTABLE = 0.02  # the least gain that the user is told of
_STILL = 0.04  # plane pixels: a frame that moved less is not resampled


@dataclass(frozen=True)
class Motion:
    """How one frame differs from the reference: where the reference's plane pixels lie in it, its light, its blur."""

    homography: tuple[tuple[float, ...], ...] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    found: bool = True  # False: the frame shows something else, and is left out
    # Large movements within the scene, before the homography: (y, x, 2) plane pixels, on a grid over the image.
    flow: np.ndarray | None = None
    layers: tuple[Layer, ...] = ()  # parts of the scene with a homography of their own; later ones lie on top
    # The log of the frame's light over the result's: (colour, y, x), on a grid over the frame itself.
    gain: np.ndarray | None = None
    bands: float = 0.0  # the amplitude of the part of it that pulsing lamps drew
    light_change: float = 0.0  # the 95th percentile of the size of the rest
    blur: float = 0.0  # stops of fine contrast below a sharp frame. Each block measures the kernel for itself.

    def findings(self) -> list[str]:
        """What differs besides motion, in words."""
        found = [f"light changed by up to {np.expm1(self.light_change):.0%}"] * (self.light_change > _NOTABLE)
        found += [f"bands of ±{self.bands:.0%} from pulsing lamps"] * (self.bands > _NOTABLE)
        return found + ["blurred"] * (self.blur > BLURRED)

    def on_overview(self, factor: int) -> np.ndarray:
        """The homography between overviews."""
        return enlarge(np.array(self.homography), 1 / factor)

    def overview_positions(self, shape: tuple[int, ...], factor: int) -> np.ndarray:
        """Where the homography and the layers take each cell of the reference's overview: (y, x, 2)."""
        positions = positions_of(self.on_overview(factor), shape)
        for layer in self.layers:
            moved = positions_of(enlarge(np.array(layer.homography), 1 / factor), shape)
            cv2.copyTo(moved, layer.mask_in(Box.of(shape), layer.grid), positions)
        return positions

    def correction_in(self, box: Box, plane_shape: tuple[int, int]) -> np.ndarray | None:
        """What undoes the gain in `box` of the frame, (colour, y, x), or None if it has none."""
        if self.gain is None:
            return None
        positions = positions_of(stretch(plane_shape, self.gain.shape[1:]) @ translation(box.left, box.top), box.shape)
        return np.stack([sample_field(np.exp(-plane, dtype=np.float32), positions) for plane in self.gain])

    def flow_in(self, box: Box, plane_shape: tuple[int, int]) -> np.ndarray | None:
        """The large movements at each pixel of `box`, or None if there are none."""
        if self.flow is None:
            return None
        down, along = self.flow.shape[0] / plane_shape[0], self.flow.shape[1] / plane_shape[1]
        to_grid = stretch(plane_shape, self.flow.shape) @ translation(box.left, box.top)
        near = Box(int(box.top * down), int(box.left * along), int(box.bottom * down), int(box.right * along)).grow(2)
        if not self.flow[near.intersect(Box.of(self.flow.shape)).slices].any():
            return None
        return sample_field(self.flow, positions_of(to_grid, box.shape))


def estimate_motions(
    bracket: Bracket,
    overviews: Sequence[np.ndarray],
    factor: int,
    known: Sequence[np.ndarray] | None = None,
    workers: int = 1,
) -> list[Motion]:
    """Match each frame to its neighbour in exposure, since frames many stops apart share little, and chain them.

    Parameters
    ----------
    overviews : for each frame, (mean or maximum, plane, y, x) in sensor values.
    factor : plane pixels along the side of an overview's cell.
    known : the 3×3 homographies from the reference's overview to each frame's, if the caller has them.
    """
    light = to_light(overviews[bracket.reference][0], bracket.models[bracket.reference])

    def step_of(pair: tuple[int, int]) -> np.ndarray | None:
        return global_motion(*matching_pair(bracket, overviews, factor, *pair[::-1]))

    placed = dict(enumerate(known)) if known else {bracket.reference: np.eye(3)}
    if not known:
        # All at once, as if every frame will be placed. One whose partner is not gets another.
        pairs = list(partners(bracket, lambda _: True))
        steps = dict(zip(pairs, for_each(step_of, pairs, workers), strict=True))
        for index, partner in partners(bracket, placed.__contains__):
            if (step := steps[index, partner] if (index, partner) in steps else step_of((index, partner))) is not None:
                placed[index] = step @ placed[partner]

    def motion_of(index: int) -> Motion:
        if index == bracket.reference or index not in placed:
            return Motion(found=index in placed)
        homography = enlarge(placed[index], factor)
        if reach(homography, bracket.plane_shape) < _STILL:
            homography = np.eye(3)
        first, second = matching_pair(bracket, overviews, factor, bracket.reference, index)
        first = relight_roughly(first, second, placed[index])
        flow = _large_movements(first, sample(second, positions_of(placed[index], first.shape)), factor)
        limit = np.minimum(*(VarianceStabiliser.of(bracket.models[each]).clip for each in (bracket.reference, index)))
        layers = find_layers(first, second, placed[index], (light >= LINEAR * limit[:, None, None]).all(axis=0), factor)
        return Motion(tuple(map(tuple, homography.tolist())), True, flow, layers)

    return for_each(motion_of, range(len(bracket.models)), workers)


def partners(bracket: Bracket, usable: Callable[[int], bool]) -> Iterator[tuple[int, int]]:
    """Each frame but the reference, with the nearest in exposure of the `usable` ones before it."""
    stops, before = np.log2([model.exposure for model in bracket.models]), [bracket.reference]
    for index in bracket.outwards():
        yield index, min(filter(usable, before), key=lambda other: round(abs(stops[other] - stops[index])))
        before.append(index)


def displacements(
    bracket: Bracket, overviews: Sequence[np.ndarray], factor: int, motions: Sequence[Motion]
) -> np.ndarray:
    """How far each cell of the overview moves apart from its frame as a whole, in image pixels: (frame, y, x)."""
    lengths = np.zeros((len(motions), *overviews[0].shape[2:]), np.float32)
    for index in bracket.outwards():
        if motions[index].found:
            homography = motions[index].on_overview(factor)
            first, second = matching_pair(bracket, overviews, factor, bracket.reference, index)
            first, rigid = relight_roughly(first, second, homography), positions_of(homography, first.shape)
            if flow := residual_flow(
                first, second, homography, rigid, Box.of(first.shape), Effort(rough=True), seed=None
            ):
                apart = flow.positions - rigid[flow.box.slices]
                lengths[index, *flow.box.slices] = np.linalg.norm(apart, axis=2) * factor * bracket.layout.period
    return lengths


def matching_pair(bracket: Bracket, overviews: Sequence[np.ndarray], factor: int, *frames: int) -> list[np.ndarray]:
    first, second = (VarianceStabiliser.of(bracket.models[frame]) for frame in frames)
    matcher = Matcher.of(first, second, factor**2)
    return [matcher.grey(to_light(overviews[frame][0], bracket.models[frame])) for frame in frames]


def _large_movements(first: np.ndarray, warped: np.ndarray, factor: int) -> np.ndarray | None:
    """Flow that is too long for a block to find within its margin, where it explains the frames."""
    if factor == 1 or min(first.shape) < 32:
        return None
    first, warped = halve(first), halve(warped)
    flow = dense_flow(*to_bytes(first, warped), finest=1)
    followed = sample(warped, positions_of(np.eye(3), first.shape) + flow)
    before, after = (cv2.blur(squared(first - image), (9, 9)) for image in (warped, followed))
    flow *= 2 * factor
    length = np.abs(flow).max(axis=2)
    large = (length > _SHORTEST) & (length < _LONGEST) & (before > 3 * after + 4)
    if not large.any():
        return None
    flow *= (cv2.dilate(large.astype(np.uint8), np.ones((9, 9), np.uint8)) & (length < _LONGEST))[..., None]
    return cv2.resize(flow, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
