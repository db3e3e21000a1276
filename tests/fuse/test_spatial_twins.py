"""The kernels and resampling of the spatial filter against plain NumPy and OpenCV."""

import cv2
import numba
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from tilehdr.box import Box
from tilehdr.fuse import pyramid, spectral, wpca
from tilehdr.fuse.anscombe import CollapsedStabiliser
from tilehdr.fuse.channels import colour_rotation
from tilehdr.fuse.spectral import STEP
from tilehdr.fuse.wpca import TAPER, Lattice, NoisyImage, Pass
from tilehdr.sensor.layout import BAYER_PATTERNS, Layout
from tilehdr.simd import pointer
from tilehdr.simulate.camera import X_TRANS


def plain_group(guide, y, x, step):
    if not step.neighbours:
        rows, columns = np.indices((8, 8)).reshape(2, -1)
        return rows + y - 4, columns + x - 4
    patches = sliding_window_view(guide.astype(float), (4, 4))
    distances = ((patches[y - 8 : y + 8, x - 8 : x + 8] - patches[y, x]) ** 2).sum(axis=(2, 3))
    distances[8, 8] = -1
    rows, columns = np.divmod(np.argsort(distances, axis=None, kind="stable")[: step.neighbours], 16)
    return rows + y - 8, columns + x - 8


def plain_filter(image, pilot, target, origin, step):
    """Weighted PCA by eigendecomposition, one group at a time."""
    down, along = np.nonzero(TAPER)
    apart = np.abs(down[:, None] - down) + np.abs(along[:, None] - along)
    colouring = np.linalg.cholesky(np.kron(step.correlation**apart, np.eye(4))).T
    sums, weights = np.zeros(pilot.shape), np.zeros(pilot.shape)
    for y in range(target.top - step.radius - 1, target.bottom + step.radius):
        for x in range(target.left - step.radius - 1, target.right + step.radius):
            line, off_line = divmod(y + origin[0], step.lattice.down)
            if off_line or (x + origin[1] - line * step.lattice.stagger) % step.lattice.across:
                continue
            if image.visibility[y - 4 : y + 5, x - 4 : x + 5].max() <= step.negligible:
                continue
            rows, columns = plain_group(image.guide, y, x, step)
            precisions = image.precision[rows, columns].astype(float)
            shares, assumed = precisions / precisions.sum(), min(precisions.mean(), image.precision[y, x])
            sigma = np.tile(np.sqrt(shares @ image.noise[rows, columns] * precisions.mean() / assumed), len(down))
            at = rows[:, None] + down, columns[:, None] + along
            data, model = (values[at].reshape(len(rows), -1) / sigma for values in (image.values, pilot))
            data, model = data @ np.linalg.inv(colouring), model @ np.linalg.inv(colouring)
            centre = shares @ model
            energy = shares @ np.square((model - centre) @ colouring).sum(axis=1)
            values, vectors = np.linalg.eigh((model - centre).T * shares @ (model - centre))
            removed = step.level / (values + step.level)
            if not step.neighbours:
                removed = np.polyval([*STEP[::-1], 0], removed)
            if energy < 32 * step.flat or energy > wpca.CLEAN:
                removed[:] = energy < 32 * step.flat
            data -= (data - centre) @ (vectors * removed) @ vectors.T
            weight = assumed * np.minimum(precisions / assumed, 1)[:, None, None] ** 2 * TAPER[down, along, None]
            np.add.at(sums, at, (data @ colouring * sigma).reshape(pilot[at].shape) * weight)
            np.add.at(weights, at, weight)
    amount = np.clip(image.visibility / step.negligible - 1, 0, 1)[..., None] * (weights > 0)
    return pilot + amount * (sums / np.maximum(weights, 1e-30) - pilot)


@pytest.mark.parametrize("contrast", [0, 3, 40, 3000])
@pytest.mark.parametrize(("planes", "correlation"), [(3, 0.5), (4, 0.0)])
@pytest.mark.parametrize(
    "step", [Pass(Lattice(4, 8, 4), 4.0, 0.9, 0.01), Pass(Lattice(1, 13, 5), 1.3, 0.015, 0.01, neighbours=32)]
)
def test_weighted_pca(step, planes, correlation, contrast):
    step = step._replace(correlation=correlation)
    rng = np.random.default_rng(contrast)
    y, x = np.indices((53, 67))
    scene = 100 + contrast * np.sin(x / 3 + np.sin(y / 4)) * rng.uniform(0.5, 1, (planes, 1, 1))
    variance = rng.uniform(0.5, 2, x.shape) * rng.uniform(0.5, 2, (planes, 1, 1))
    noisy = scene + np.sqrt(variance) * rng.standard_normal(scene.shape)
    image = NoisyImage.of(np.float32(noisy), np.float32(variance), 0)
    # Whole numbers make the distances exact, and many of them ties. The noise is negligible on the left.
    image = image._replace(guide=np.rint(image.guide / (4 + contrast / 5)), visibility=np.float32((x - 20) / 1000))
    estimate = np.float32(scene + 0.1 * rng.standard_normal(scene.shape))
    pilot = NoisyImage.of(estimate, np.float32(variance), 0).values if step.neighbours else image.values
    target = Box.of(x.shape).grow(-step.reach)
    result, expected = (work(image, pilot, target, (5, -7), step) for work in (wpca.filter_image, plain_filter))
    np.testing.assert_allclose(result[target.slices], expected[target.slices], atol=0.03)


@pytest.mark.parametrize("count", [1, 3, 4])
def test_noisy_image(count):
    planes, variance = np.random.default_rng(0).uniform(1, 50, (2, count, 9, 21)).astype(np.float32)
    image = NoisyImage.of(planes, variance, 0.5)
    means = sliding_window_view(variance, (3, 3), (1, 2)).mean(axis=(3, 4))
    np.testing.assert_array_equal(image.values, np.dstack([*planes, *[0 * planes[0]] * (4 - count)]))
    np.testing.assert_allclose(image.guide, planes.sum(axis=0), rtol=1e-6)
    np.testing.assert_allclose(image.noise[:-2, :-2], np.dstack([*means, *[means.mean(0)] * (4 - count)]), rtol=1e-5)
    np.testing.assert_allclose(image.precision[:-2, :-2], 1 / means.mean(axis=0), rtol=1e-5)
    relative = np.sqrt(variance) * 2 * planes / (planes**2 - 0.5**2)
    np.testing.assert_allclose(image.visibility, relative.max(axis=0), rtol=1e-5)


def test_stabiliser_and_its_inverse():
    light, variance = np.random.default_rng(0).uniform((-0.02, 0), (0.1, 4e-4), (21, 6, 3, 2)).astype(np.float32).T
    knee, scale = curve = CollapsedStabiliser(*np.float32([0.01, 50]))

    def root(light):
        return scale * (np.sqrt(np.maximum(light, 0) + knee) + np.minimum(light, 0) / (2 * np.sqrt(knee)))

    values, noise = curve.stabilise(light, variance)
    around = root(light + np.sqrt(variance)) + root(light - np.sqrt(variance))
    np.testing.assert_allclose(values, 2 * root(light) - around / 2, atol=1e-4)
    np.testing.assert_allclose(noise, variance * scale**2 / (4 * (np.maximum(light, 0) + knee)), rtol=1e-5)
    np.testing.assert_allclose(curve.restore(curve.apply(light)), light, atol=2e-6)


@pytest.mark.parametrize("factor", [1, 2, 4, 12])
def test_reduce_and_expand(factor):
    image = np.random.default_rng(0).random((2, 60, 84), np.float32)
    reduced = pyramid.reduce(image, factor)
    np.testing.assert_allclose(reduced, image.reshape(2, 60 // factor, factor, -1, factor).mean(axis=(2, 4)), atol=1e-6)
    cells = Box(-3, 2, 60 // factor - 3, 84 // factor + 2)
    area = cells.grow(-1).scale(factor)
    expected = np.array([cv2.resize(plane, (84, 60), interpolation=cv2.INTER_LINEAR) for plane in reduced])
    np.testing.assert_allclose(
        pyramid.expand(reduced, cells, factor, area), expected[:, factor:-factor, factor:-factor], atol=1e-5
    )


@pytest.mark.parametrize("colours", [*BAYER_PATTERNS, "RGB", "Y", X_TRANS.colours])
def test_the_papers_rotation_is_orthonormal(colours):
    rotation = colour_rotation(Layout(colours))
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(len(colours)), atol=1e-6)


def test_the_product_for_wide_registers_is_the_same_on_any_processor():
    @numba.njit
    def both(left, right, wide, own):
        spectral._multiply_whole_rows(pointer(left), (32, 1), pointer(right), 8, 32, pointer(wide))
        spectral.multiply(pointer(left), (32, 1), pointer(right), 8, 32, pointer(own))

    left, right = np.random.default_rng(0).random((2, 32, 32), np.float32)
    wide, own = np.zeros((2, 8, 32), np.float32)
    both(left, right, wide, own)
    np.testing.assert_allclose(wide, left[:8] @ right, rtol=1e-5)
    np.testing.assert_array_equal(wide, own)
