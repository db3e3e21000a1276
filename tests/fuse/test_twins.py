"""Each kernel of the default method against plain NumPy."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from tests.support.stacks import bracket_of, stack_of
from tilehdr.box import Box
from tilehdr.fuse import temporal, wpca
from tilehdr.fuse.channels import CollapsedStabiliser, colour_rotation, restore, stabilise
from tilehdr.fuse.wpca import JOINT_TAPER, PLAIN_TAPER, REACH, Pass
from tilehdr.sensor.layout import BAYER_PATTERNS, Layout
from tilehdr.sensor.stabiliser import SATURATED, Trust, VarianceStabiliser, decode
from tilehdr.simulate.camera import X_TRANS
from tilehdr.simulate.shoot import Shoot


def plain_filter(noisy, pilot, guide, noise, target, origin, step):
    """Weighted PCA by eigendecomposition, one group at a time."""
    taper = PLAIN_TAPER if noisy.shape[3] == 1 else JOINT_TAPER
    down, along = np.nonzero(taper)
    patches = sliding_window_view(guide.astype(float), (4, 4))
    sums, weights = np.zeros(noisy.shape), np.zeros(noisy.shape)
    for y in range(target.top - 10, target.bottom + 8):
        for x in range(target.left - 10, target.right + 8):
            if (y + origin[0]) % step.stride or (x + origin[1]) % step.stride:
                continue
            distances = ((patches[y - 8 : y + 8, x - 8 : x + 8] - patches[y, x]) ** 2).sum(axis=(2, 3))
            distances[8, 8] = -1
            rows, columns = np.divmod(np.argsort(distances, axis=None, kind="stable")[: step.neighbours], 16)
            rows, columns = rows + y - 8, columns + x - 8
            precisions = 1 / noise[rows, columns].astype(float)
            shares, variance = precisions / precisions.sum(), max(1 / precisions.mean(), noise[y, x])
            belief = np.minimum(variance * precisions, 1)[:, None, None] ** 2
            for channel in range(len(noisy)):
                at = channel, rows[:, None] + down, columns[:, None] + along
                data, model = (image[at].reshape(step.neighbours, -1).astype(float) for image in (noisy, pilot))
                model -= shares @ model
                values, vectors = np.linalg.eigh(model.T * shares @ model / variance)
                removed = step.level / (values + step.level)
                for _ in range(step.sharpenings):
                    removed = 3 * removed**2 - 2 * removed**3
                if values.mean() < step.flat or values.sum() > wpca.CLEAN:
                    removed[:] = values.mean() < step.flat
                data -= (data - shares @ data) @ (vectors * removed) @ vectors.T
                weight = belief * taper[down, along, None] / (variance * (1 + (1 - removed).sum()))
                np.add.at(sums, at, data.reshape(noisy[at].shape) * weight)
                np.add.at(weights, at, weight)
    return np.where(weights > 0, sums / np.maximum(weights, 1e-30), pilot)


@pytest.mark.parametrize("contrast", [0, 3, 40, 3000])
@pytest.mark.parametrize(
    ("channels", "depth", "guided", "step"),
    [
        (3, 1, False, Pass(4, 16, 5.0, 2, 1.15)),
        (1, 1, True, Pass(3, 8, 1.3, 0, 0.03)),
        (1, 4, True, Pass(3, 48, 1.3, 0, 0.03)),
    ],
)
def test_weighted_pca(channels, depth, guided, step, contrast):
    rng = np.random.default_rng(contrast)
    y, x = np.indices((47, 53))
    scene = 100 + contrast * np.sin(x / 3 + np.sin(y / 4))[None, ..., None] * rng.uniform(
        0.5, 1, (channels, 1, 1, depth)
    )
    noise = rng.uniform(0.5, 2, x.shape).astype(np.float32)
    noisy = (scene + rng.standard_normal(scene.shape)).astype(np.float32)
    pilot = (scene + 0.1 * rng.standard_normal(scene.shape)).astype(np.float32) if guided else noisy
    # Whole numbers make the distances exact, and many of them ties.
    guide = np.rint(noisy[0, :, :, 0] / (1 + contrast / 20))
    target = Box.of(x.shape).grow(-REACH)
    arguments = noisy, pilot, guide, noise, target, (5, -7), step
    inside = (slice(None), *target.slices)
    np.testing.assert_allclose(wpca.filter_image(*arguments)[inside], plain_filter(*arguments)[inside], atol=0.03)


def window_sums(image, side):
    return sliding_window_view(np.pad(image, side // 2), (side, side)).sum(axis=(2, 3))


def plain_collapse(stack, bracket):
    lights, trusts, saturated = decode(stack, bracket).astype(float), stack[:, -1], stack[:, :-1] == SATURATED
    curves = np.array([VarianceStabiliser.of(model)[:3] for model in bracket.models], float)[..., None, None]
    shape = lights[0].shape
    anchor, source, ceiling = np.zeros(shape), np.full(shape, -1), np.full(shape, -np.inf)
    for index in [bracket.reference, *bracket.outwards()]:
        take = (trusts[index] > Trust.NONE) & (curves[index, 2] > ceiling)
        anchor[take], source[take] = np.maximum(lights[index], ceiling)[take], index
        ceiling[take] = np.where(saturated[index], curves[index, 2], np.inf)[take]
    known = np.choose(np.where(source < 0, bracket.reference, source), curves[:, :2])
    light, weights, curve = anchor.copy(), np.ones(shape), known.copy()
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
            tests.append(window_sums((deviations**2).sum(axis=0), side) / count - 1 - margin / np.sqrt(count))
        excess = np.max([*tests, 2 * (window_sums(deviations.sum(axis=0), 5) ** 2 / count - 10) / count], axis=0)
        excess *= (1.5 + excess / 2) * np.where(trusts[index] == Trust.DOUBTFUL, 4, 1)
        padded = np.pad(anchor, ((0, 0), (1, 1), (0, 0)), "edge")
        level = np.maximum(padded[:, :-2] + padded[:, 2:], 0) / 2
        own, theirs = (gain * level + floor for gain, floor in (curves[index, :2], known))
        weight = usable * theirs / (own + excess * (own + theirs))
        light, weights, curve = light + weight * lights[index], weights + weight, curve + weight**2 * curves[index, :2]
    light /= weights
    return light, (curve[0] * np.maximum(light, 0) + curve[1]) / weights**2


@pytest.mark.parametrize("evs", [(0,), (-3, 0, 3), (2, -4, 0, -2, 0, 4)])
def test_collapse(evs):
    shoot = Shoot((150, 202), evs=evs, shake=4, speed=9)
    bracket = bracket_of(shoot)
    stack = stack_of(shoot.raws(), bracket)
    stack[bracket.reference, -1, 30:40, :20] = Trust.NONE
    light, variance = temporal.collapse(stack, bracket)
    expected = plain_collapse(stack, bracket)
    np.testing.assert_allclose(light, expected[0], rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(variance, expected[1], rtol=2e-3)
    shares = temporal.contributions(stack, bracket).sum(axis=0)
    np.testing.assert_allclose(shares, (stack[:, -1] > Trust.NONE).any(axis=0), atol=1e-5)


@pytest.mark.parametrize("colours", [*BAYER_PATTERNS, "RGB", "Y", X_TRANS.colours])
def test_stabiliser_and_its_inverse(colours):
    rotation = colour_rotation(Layout(colours))
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(len(colours)), atol=1e-6)
    light = np.random.default_rng(0).uniform(-0.02, 0.1, (len(colours), 6, 21)).astype(np.float32)
    gain, floor, knee, scale = curve = CollapsedStabiliser(*np.float32([1e-3, 1e-5, 0.01, 50]))
    channels, noise, back = np.empty_like(light), np.empty_like(light[0]), np.empty_like(light)
    rows, columns = (np.arange(size, dtype=np.uint64) for size in noise.shape)
    level = np.maximum(light, 0)

    def root(light):
        return scale * (np.sqrt(np.maximum(light, 0) + knee) + np.minimum(light, 0) / (2 * np.sqrt(knee)))

    for excess in (0.02, 0):
        variance = gain * level + floor + np.float32(excess**2)
        stabilise(light, variance, rows, columns, curve, rotation, channels, noise)
        roots = 2 * root(light) - (root(light + excess) + root(light - excess)) / 2
        np.testing.assert_allclose(channels, np.tensordot(rotation, roots, 1), atol=2e-3)
        np.testing.assert_allclose(noise, (variance * scale**2 / (4 * (level + knee))).mean(axis=0), rtol=1e-5)
    restore(channels, curve, rotation, back)
    np.testing.assert_allclose(back, light, atol=2e-6)
