"""One least-squares adjustment of every rotation and lens, and the turn that levels the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import exp, log, radians

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from tilehdr.stitch.matching import Link
from tilehdr.stitch.view import Lens, View

_POINTS, _ALL_POINTS = 120, 50_000  # of each link, and of all together, at most
_INDEPENDENT = 10  # The errors of one link's matches are alike, and count as this many.
# How far a lens's a, b and c, and its centre as a share of the diagonal, usually are from 0.
_USUAL = np.array([0.002, 0.03, 0.005, 0.005, 0.005])
_ROLL, _PITCH = radians(1), radians(15)  # how far a camera usually is from level


@dataclass(frozen=True)
class LensPrior:
    """What is expected of a lens that some pictures share."""

    shape: tuple[int, int]
    focal: float
    doubt: float  # the standard deviation of the log of that

    def lens(self, unknowns: np.ndarray) -> Lens:
        """From the log of the focal length over the expected one, and what `_USUAL` lists."""
        focal, a, b, c, right, down = unknowns.tolist()
        diagonal = float(np.hypot(*self.shape))
        return Lens(self.shape, self.focal * exp(focal), (a, b, c), (right * diagonal, down * diagonal))

    def unknowns(self, lens: Lens) -> np.ndarray:
        return np.array([log(lens.focal / self.focal), *lens.distortion, *np.divide(lens.shift, lens.diagonal)])


def turn_between(link: Link, first: Lens, second: Lens) -> tuple[np.ndarray, float]:
    """The rotation that takes the second's rays to the first's, and the root mean square of the pixels it misses by."""
    points = link.points[link.inliers]
    one, other = first.rays(points[:, 0]), second.rays(points[:, 1])
    left, _, right = np.linalg.svd(one.T @ other)
    rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
    return rotation, first.focal * float(np.sqrt(np.mean(np.sum((one - other @ rotation.T) ** 2, axis=1))))


def errors(link: Link, views: Sequence[View]) -> np.ndarray:
    """By how many pixels each match misses."""
    first, second = views[link.first], views[link.second]
    return first.lens.focal * np.linalg.norm(first.rays(link.points[:, 0]) - second.rays(link.points[:, 1]), axis=1)


def adjust(
    views: Sequence[View], priors: Sequence[LensPrior], kinds: Sequence[int], links: Sequence[Link]
) -> list[View]:
    """Bring the rays of matches together, by Gauss-Newton steps on a Cauchy loss. `kinds`: each view's prior."""
    chosen = [np.flatnonzero(link.inliers) for link in links]
    most = int(np.clip(_ALL_POINTS / len(links), _INDEPENDENT, _POINTS))
    chosen = [each[np.linspace(0, len(each) - 1, min(most, len(each))).astype(int)] for each in chosen]
    counts = [len(each) for each in chosen]
    points = np.concatenate([link.points[each] for link, each in zip(links, chosen, strict=True)])
    spread = np.concatenate([link.spread[each] for link, each in zip(links, chosen, strict=True)])
    ends = np.repeat([link.pair for link in links], counts, axis=0)
    kind = np.array(kinds)[ends]
    rotations = np.array([view.rotation for view in views])
    unknowns = np.array([prior.unknowns(views[kinds.index(number)].lens) for number, prior in enumerate(priors)])
    doubts = np.array([[prior.doubt, *_USUAL] for prior in priors])

    def rays_of(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each match's two rays, (match, side, 3), and the pixels to a radian of each."""
        rays, focal = np.empty((len(points), 2, 3)), np.empty((len(points), 2, 1))
        for number, prior in enumerate(priors):
            lens, own = prior.lens(unknowns[number]), kind == number
            rays[own], focal[own] = lens.rays(points[own]), lens.focal
        return np.einsum("msij,msj->msi", rotations[ends], rays), focal

    def residuals(rays: np.ndarray, focal: np.ndarray) -> np.ndarray:
        return (rays[:, 0] - rays[:, 1]) * focal.mean(axis=1) / spread[:, None]

    columns = np.concatenate(
        [3 * ends[..., None] + np.arange(3), 3 * len(views) + 6 * kind[..., None] + np.arange(6)], 2
    )
    size = 3 * len(views) + unknowns.size
    turns_only = False
    for _ in range(60):
        rays, focal = rays_of(unknowns)
        missed = residuals(rays, focal)
        # The slopes of each residual by the turn and by the lens of either side: (match, axis, side, unknown).
        slopes = np.empty((len(points), 3, 2, 9))
        signs = (np.array([1, -1])[:, None] * focal.mean(axis=1, keepdims=True)) / spread[:, None, None]
        for axis in range(3):
            slopes[..., axis] = (np.cross(np.eye(3)[axis], rays) * signs).swapaxes(1, 2)
        for index in range(6):
            moved, longer = rays_of(unknowns + 1e-5 * np.eye(6)[index])
            change = (moved - rays) * signs + missed[:, None] * (longer - focal) / focal.sum(axis=1, keepdims=True)
            slopes[..., 3 + index] = change.swapaxes(1, 2) / 1e-5
        lengths = np.linalg.norm(missed, axis=1)
        noise = max(float(np.median(lengths)), 0.02)
        # A link that is far off as a whole, as that which closes a circle is at first, still has to pull.
        usual = np.repeat([np.median(each) for each in np.split(lengths, np.cumsum(counts)[:-1])], counts)
        weights = 1 / (1 + (lengths / (2 * np.maximum(usual, noise))) ** 2) / np.maximum(usual / (3 * noise), 1)
        weights = np.sqrt(weights * np.repeat(np.minimum(_INDEPENDENT / np.array(counts), 1), counts)) / noise
        indices = np.broadcast_to(columns[:, None], slopes.shape).ravel()
        jacobian = sparse.csr_array(
            ((slopes * weights[:, None, None, None]).ravel(), indices, np.arange(0, slopes.size + 1, 18)),
            shape=(missed.size, size),
        )
        # Turning everything changes nothing, so turns are damped a little.
        stiffness = np.concatenate([np.full(3 * len(views), 1e-2), (1e12 if turns_only else 1) / doubts.ravel() ** 2])
        pull = jacobian.T @ (missed * weights[:, None]).ravel()
        pull[3 * len(views) :] += (unknowns / doubts**2).ravel()
        step = -spsolve(sparse.csc_array(jacobian.T @ jacobian + sparse.diags_array(stiffness)), pull)
        step /= max(np.abs(step).max() / 0.3, 1)
        rotations = Rotation.from_rotvec(step[: 3 * len(views)].reshape(-1, 3)).as_matrix() @ rotations
        unknowns = unknowns + step[3 * len(views) :].reshape(-1, 6)
        # Done when the step was a small part of the unknowns' standard deviations.
        if not turns_only and -step @ pull < 0.003 * size:
            break
        # Angles shrink as the focal length grows, which a straight step follows badly. So they catch up in between.
        turns_only = np.abs(step[3 * len(views) :: 6]).max() > 0.01
    lenses = [prior.lens(own) for prior, own in zip(priors, unknowns, strict=True)]
    return [
        replace(view, lens=lenses[own], rotation=turn) for view, own, turn in zip(views, kinds, rotations, strict=True)
    ]


def levelling(rotations: np.ndarray) -> np.ndarray:
    """The turn of the world after which these cameras, each as it was held, have the least roll.

    Where their right-hand sides all point alike, as in one column or through a long lens, that leaves the pitch
    open, and the mean of it becomes 0.
    """
    right, below, ahead = np.moveaxis(rotations, 2, 0)
    weights, mean = np.ones(len(right)), ahead.mean(axis=0)
    for _ in range(8):
        scatter = (right.T * weights) @ right / _ROLL**2 + np.outer(mean, mean) / _PITCH**2
        down = np.linalg.eigh(scatter)[1][:, 0]
        # One that was turned on its side, or points at a pole, has no say.
        rolls = right @ down
        weights = (1 - (ahead @ down) ** 2) / (1 + (rolls / max(3 * np.median(np.abs(rolls)), _ROLL)) ** 2) ** 2
    down *= 1 if (below @ down).sum() >= 0 else -1
    return Rotation.align_vectors([[0, 1, 0]], [down])[0].as_matrix()
