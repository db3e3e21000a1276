"""From features to rotations: which links to believe, and the groups of pictures that they join."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import log

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from tilehdr.parallel import for_each
from tilehdr.stitch.adjustment import LensPrior, adjust, errors, turn_between
from tilehdr.stitch.matching import TOLERANCE, Features, Link, likely_pairs, match
from tilehdr.stitch.view import Lens, View, angle_between, overlapping

_LOOSEST = 0.02  # of the diagonal: the most that a link's matches miss by, with the parallax of a hand-held camera
_DRIFT = 0.25  # of the angle along a chain of links: the most that its ends are off, from a wrong focal length
_FEW, _MOST_ZOOMED = 12, 60  # pictures


@dataclass(frozen=True)
class Fit:
    """A view for each picture. Only views of one group are placed against each other."""

    views: list[View]
    links: list[Link]

    @property
    def groups(self) -> list[list[int]]:
        """The largest first."""
        count, labels = csgraph.connected_components(_graph(len(self.views), self.links), directed=False)
        return sorted((np.flatnonzero(labels == label).tolist() for label in range(count)), key=len, reverse=True)

    def error(self, link: Link) -> float:
        return float(np.median(errors(link, self.views)[link.inliers]))

    @property
    def mean_error(self) -> float:
        return float(np.mean([self.error(link) for link in self.links]))


def link_up(features: Sequence[Features], priors: Sequence[LensPrior], kinds: list[int], workers: int) -> Fit:
    """`kinds` gives each picture's lens among the `priors`."""
    tried: set[tuple[int, int]] = set()

    def matched(pairs: Iterable[tuple[int, int]]) -> list[Link]:
        new = sorted(set(pairs) - tried)
        tried.update(new)
        return [link for link in for_each(partial(match, features), new, workers) if link]

    found = matched(likely_pairs(features))
    fit = _fitted([link for link in found if link.is_sure], priors, kinds)
    # Overlaps that the vote missed show once the pictures are roughly placed.
    group = {index: number for number, members in enumerate(fit.groups) for index in members}
    near = [pair for members in fit.groups for pair in _overlapping_among(fit.views, members)]
    # A picture without a link is tried against all, if there are few such.
    alone = [members[0] for members in fit.groups if len(members) == 1 and len(features[members[0]].points)]
    if len(alone) < _FEW:
        near += [(min(own, other), max(own, other)) for own in alone for other in range(len(features)) if other != own]

    def is_turn(link: Link) -> bool:
        """A few matches will do, if a rotation explains them."""
        first, second = fit.views[link.first].lens, fit.views[link.second].lens
        return turn_between(link, first, second)[1] < TOLERANCE * first.diagonal

    later = [link for link in found if not link.is_sure] + matched(near)
    more = [link for link in later if link.is_sure or is_turn(link)]
    if any(group[link.first] != group[link.second] for link in more):
        fit = _fitted([link for link in found if link.is_sure] + more, priors, kinds)
    else:
        fit = _extended(fit, more, priors, kinds)
    if fit.links and len(kinds) <= _MOST_ZOOMED and fit.mean_error > 0.7 * features[0].factor:
        # The lens may have been zoomed between the pictures, with no record of it.
        own_priors = [LensPrior(view.lens.shape, view.lens.focal, 0.3) for view in fit.views]
        own_kinds = list(range(len(kinds)))
        free = Fit(adjust(fit.views, own_priors, own_kinds, fit.links), fit.links)
        if free.mean_error < fit.mean_error / 2:
            return _refined(free, own_priors, own_kinds)
    return _refined(fit, priors, kinds)


def _overlapping_among(views: Sequence[View], members: Sequence[int]) -> list[tuple[int, int]]:
    return [(members[one], members[other]) for one, other in overlapping([views[index] for index in members], 0.07)]


def _fitted(links: list[Link], priors: Sequence[LensPrior], kinds: list[int]) -> Fit:
    """Place along the strongest links, then add those that agree with them."""
    lenses = _first_lenses(links, priors, kinds)
    turns = {link.pair: turn_between(link, lenses[link.first], lenses[link.second]) for link in links}
    # A zoom of a tenth between two pictures is still a link.
    links = [link for link in links if turns[link.pair][1] < 2 * _LOOSEST * lenses[link.first].diagonal]
    costs = [1 / link.strength / (3 if link.second == link.first + 1 else 1) for link in links]
    tree = csgraph.minimum_spanning_tree(_graph(len(kinds), links, costs))
    in_tree = {(min(pair), max(pair)) for pair in np.transpose(tree.nonzero()).tolist()}
    fit = Fit(
        [View(index, lens, np.eye(3)) for index, lens in enumerate(lenses)],
        [each for each in links if each.pair in in_tree],
    )
    if not links:
        return fit
    for members in fit.groups:
        order, parents = csgraph.breadth_first_order(tree, members[0], directed=False)
        for child, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
            turn = turns[parent, child][0] if parent < child else turns[child, parent][0].T
            fit.views[child] = replace(fit.views[child], rotation=fit.views[parent].rotation @ turn)
    fit = Fit(adjust(fit.views, priors, kinds, fit.links), fit.links)
    return _extended(fit, [link for link in links if link.pair not in in_tree], priors, kinds)


def _first_lenses(links: list[Link], priors: Sequence[LensPrior], kinds: list[int]) -> list[Lens]:
    """The expected focal lengths, times the one factor with which rotations explain the strongest links best."""
    strongest = sorted(links, key=lambda link: -link.strength)[:24]

    def lenses(factor: float) -> list[Lens]:
        shared = [Lens(prior.shape, prior.focal * factor) for prior in priors]
        return [shared[kind] for kind in kinds]

    def cost(factor: float) -> float:
        each = lenses(factor)
        missed = [turn_between(link, each[link.first], each[link.second])[1] for link in strongest]
        return (
            10 * float(np.log(np.add(missed, 1e-3)).sum())
            + (log(factor) / max(prior.doubt for prior in priors)) ** 2 / 2
        )

    return lenses(min(np.geomspace(1 / 8, 32, 49).tolist(), key=cost))


def _extended(fit: Fit, others: list[Link], priors: Sequence[LensPrior], kinds: list[int]) -> Fit:
    """Add the links that nearly hold already, and then those that close a long chain."""
    for drift in (0, _DRIFT):
        axes = [view.axis for view in fit.views]
        lengths = [float(angle_between(axes[link.first], axes[link.second])) + 1e-9 for link in fit.links]
        graph, added, rest = _graph(len(kinds), fit.links, lengths), list[Link](), list[Link]()
        for link in others:
            lens = fit.views[link.first].lens
            chain = csgraph.dijkstra(graph, directed=False, indices=link.first)[link.second] if drift else 0
            holds = fit.error(link) < 2 * _LOOSEST * lens.diagonal + drift * chain * lens.focal
            (added if holds else rest).append(link)
        if added:
            fit = Fit(adjust(fit.views, priors, kinds, fit.links + added), fit.links + added)
        others = rest
    return fit


def _refined(fit: Fit, priors: Sequence[LensPrior], kinds: list[int]) -> Fit:
    """Drop links that the others contradict, and choose the inliers again, now that the distortion is known."""
    links = []
    for link in fit.links:
        if (usual := fit.error(link)) < _LOOSEST * fit.views[link.first].lens.diagonal:
            links.append(replace(link, inliers=errors(link, fit.views) < np.maximum(3 * usual, link.spread)))
    return Fit(adjust(fit.views, priors, kinds, links) if links else fit.views, links)


def _graph(count: int, links: Sequence[Link], costs: Sequence[float] | None = None) -> sparse.csr_array:
    ends = np.array([link.pair for link in links], np.int32).reshape(-1, 2)
    return sparse.csr_array((np.ones(len(links)) if costs is None else costs, tuple(ends.T)), shape=(count, count))
