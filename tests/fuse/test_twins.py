"""The kernels of the collapse against plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from tests.support.stacks import bracket_of, stack_of
from tilehdr.fuse import temporal
from tilehdr.sensor.stabiliser import SATURATED, Trust, VarianceStabiliser, decode, pack_trust
from tilehdr.simulate.shoot import Shoot


def window_sums(image, side):
    return sliding_window_view(np.pad(image, side // 2), (side, side)).sum(axis=(2, 3))


def plain_collapse(stack, bracket):
    lights, trusts, saturated = decode(stack, bracket).astype(float), stack[:, -1], stack[:, :-1] == SATURATED
    factors, borrowed, trusts = 1 + (trusts.view(np.int16) >> 8) / 32, (trusts >> 2 & 63) / 48, trusts & 3
    curves = np.array([VarianceStabiliser.of(model)[:3] for model in bracket.models], float)[..., None, None]
    curves = curves * factors[:, None, None] ** np.array([1, 2, 0])[:, None, None, None]
    shape = lights[0].shape
    anchor, source, ceiling = np.zeros(shape), np.full(shape, -1), np.full(shape, -np.inf)
    for index in [bracket.reference, *bracket.outwards()]:
        take = (trusts[index] > Trust.NONE) & (curves[index, 2] > ceiling)
        anchor[take], source[take] = np.maximum(lights[index], ceiling)[take], index
        ceiling[take] = np.where(saturated[index], curves[index, 2], np.inf)[take]
    known = np.choose(np.where(source < 0, bracket.reference, source), curves[:, :2])
    light, weights, curve = anchor.copy(), np.ones(shape), np.zeros_like(known)
    amplitude, excused = np.ones(shape), 1
    if bracket.models[0].developed:
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(anchor, ((0, 0), (2, 2), (2, 2)), "edge"), (5, 5), (1, 2)
        )
        model = bracket.models[bracket.reference]
        toe = known[1] * model.toe_variance / max(model.read_variance)
        added = temporal.ACTIVITY * (np.ptp(windows, axis=(3, 4)) / 4) ** 2 + toe
        shares = added / (known[0] * np.maximum(anchor, 0) + known[1])
        excused = np.minimum(temporal.SMOOTH + shares.mean(axis=0), temporal.ROUGH)
    for index in bracket.outwards():
        usable = (trusts[index] > Trust.NONE) & ~saturated[index] & (source != index)
        change, level = lights[index] - anchor, anchor
        for _ in range(2):
            own, theirs = (gain * np.maximum(level, 0) + floor for gain, floor in (curves[index, :2], known))
            level = anchor + change * theirs / (own + theirs)
        deviations = usable * change / np.sqrt(own + theirs)
        tests = [np.zeros(shape[1:])]
        for side, margin in ((3, 6), (5, 4)):
            count = window_sums(usable.sum(axis=0), side) + 1e-3
            tests.append(window_sums((deviations**2).sum(axis=0), side) / excused / count - 1 - margin / np.sqrt(count))
        excess = np.max(
            [*tests, 2 * (window_sums(deviations.sum(axis=0), 5) ** 2 / excused / count - 10) / count], axis=0
        )
        excess *= (1.5 + excess / 2) * np.where(trusts[index] == Trust.DOUBTFUL, 4, 1)
        padded = np.pad(anchor, ((0, 0), (1, 1), (0, 0)), "edge")
        level = np.maximum(padded[:, :-2] + padded[:, 2:], 0) / 2
        own, theirs = (gain * level + floor for gain, floor in (curves[index, :2], known))
        weight = usable * theirs / (own + excess * (own + theirs))
        light, weights, curve = light + weight * lights[index], weights + weight, curve + weight**2 * curves[index, :2]
        amplitude += weight * borrowed[index]
    light, curve = light / weights, curve + amplitude**2 * known
    return light, (curve[0] * np.maximum(light, 0) + curve[1]) / weights**2


@pytest.mark.parametrize(
    ("evs", "developed"), [((0,), False), ((-3, 0, 3), False), ((2, -4, 0, -2, 0, 4), False), ((-2, 0, 2), True)]
)
def test_collapse(evs, developed):
    shoot = Shoot((150, 202), evs=evs, shake=4, speed=9)
    bracket = bracket_of(shoot)
    bracket = replace(bracket, models=[replace(model, developed=developed, toe_variance=2) for model in bracket.models])
    stack = stack_of(shoot.raws(), bracket)
    borrowed, factor = (
        np.random.default_rng(0).uniform((0, 0.5), (1, 2), (*stack[:, -1].shape, 2)).transpose(3, 0, 1, 2)
    )
    stack[:, -1, 20:] = pack_trust(stack[:, -1], borrowed, factor)[:, 20:]
    stack[bracket.reference, -1, 30:40, :20] = Trust.NONE
    light, variance = temporal.collapse(stack, bracket)
    expected = plain_collapse(stack, bracket)
    np.testing.assert_allclose(light, expected[0], rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(variance, expected[1], rtol=2e-3)
    shares = temporal.contributions(stack, bracket).sum(axis=0)
    np.testing.assert_allclose(shares, (stack[:, -1] > Trust.NONE).any(axis=0), atol=1e-5)
