"""Each kernel of the alignment against plain NumPy."""

import cv2
import numpy as np
import pytest

from tests.support.sensor_models import true_response
from tilehdr.align import highlights
from tilehdr.align.homography import Edges, positions_of
from tilehdr.align.kriging import PHASES, REACH, SIDE, colour_indices, kriging_weights
from tilehdr.align.matching import Matcher
from tilehdr.align.warp import root_offset, warp
from tilehdr.align.window import encode
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.stabiliser import SATURATED, VarianceStabiliser, decode
from tilehdr.simulate.camera import X_TRANS, Sensor

SENSOR = Sensor.of("mid")
SHORT, LONG = (VarianceStabiliser.of(true_response(SENSOR, exposure)) for exposure in (1, 8))


def random_light(shape, top=0.16):
    return np.random.default_rng(0).uniform(-1e-4, top, shape).astype(np.float32)


def test_matching_image():
    light = random_light((4, 20, 37))
    light[:, 3, 4] = np.nan
    matcher = Matcher.of(SHORT, LONG)
    plain = matcher.scale * np.sqrt(np.minimum(light, LONG.clip[:, None, None]).mean(axis=0) + matcher.knee)
    taps = np.array([0.2, 0.6, 0.2])
    np.testing.assert_allclose(
        matcher.grey(light), cv2.sepFilter2D(plain, -1, taps, taps, borderType=cv2.BORDER_REFLECT), rtol=1e-5
    )


def test_positions():
    matrix = np.array([[1.01, 0.02, 3], [-0.03, 0.99, -7], [1e-4, -2e-4, 1]])
    y, x = np.indices((19, 43))
    moved = np.dstack([x, y, np.ones_like(x)]) @ matrix.T
    np.testing.assert_allclose(positions_of(matrix, x.shape), moved[..., :2] / moved[..., 2:], atol=1e-4)


def test_steepest_pixels():
    image = random_light((330, 330))
    down, along = np.gradient(image)
    cells = (along**2 + down**2)[1:329:2, 1:329:2].reshape(82, 2, 82, 2).transpose(0, 2, 1, 3).reshape(82, 82, 4)
    rows, columns = 1 + 4 * np.indices((82, 82)) + 2 * np.array(np.divmod(cells.argmax(axis=2), 2))
    edges = Edges.of(image)
    np.testing.assert_array_equal(edges.points, np.dstack([columns, rows]).reshape(-1, 2))
    np.testing.assert_array_equal(edges.values, image[rows, columns].ravel())
    np.testing.assert_allclose(edges.gradients, np.dstack([along, down])[rows, columns].reshape(-1, 2), atol=1e-7)


def plain_warp(light, layout, curve, positions):
    period, offset = layout.period, root_offset(curve)
    roots = layout.join((light + offset) ** 0.25)
    out = np.empty((layout.planes, *positions.shape[:2]))
    for site, y, x in np.ndindex(out.shape):
        column, row = (
            np.rint(positions[y, x] * period * PHASES).astype(int) + PHASES * np.array(divmod(site, period))[::-1]
        )
        top, left = row // PHASES - REACH, column // PHASES - REACH
        taps = kriging_weights(layout)[
            row % (period * PHASES), column % (period * PHASES), colour_indices(layout)[site]
        ]
        out[site, y, x] = (taps @ roots[top : top + SIDE, left : left + SIDE].ravel()) ** 4 - offset
        if light[site, round(positions[y, x, 1]), round(positions[y, x, 0])] >= curve.clip[site]:
            out[site, y, x] = curve.clip[site]
    return out


@pytest.mark.parametrize("colours", ["GRBG", "GMYC", "Y", X_TRANS.colours])
def test_warp(colours):
    layout = Layout(colours)
    curve = LONG._replace(clip=np.full(layout.planes, 0.125, np.float32))
    light = random_light((layout.planes, 24, 26))
    positions = np.random.default_rng(1).uniform(5, 18, (5, 19, 2)).astype(np.float32)
    expected = plain_warp(light, layout, curve, positions)
    np.testing.assert_allclose(warp(light, layout, curve, positions), expected, atol=2e-6)


def test_code():
    light = random_light((4, 9, 35))
    stack = np.zeros((1, 5, 9, 35), np.uint16)
    encode(light, LONG, stack[0, :4])
    plain = np.where(light >= LONG.clip[0], SATURATED, np.sqrt(light + LONG.knee) / LONG.step)
    np.testing.assert_allclose(stack[0, :4], plain, atol=0.51)
    bracket = Bracket(SENSOR.layout, (18, 70), [true_response(SENSOR, 8)], 0)
    np.testing.assert_allclose(decode(stack, bracket)[0], np.minimum(light, LONG.clip[0]), atol=3e-6)


def test_excess():
    first, second = random_light((2, 4, 7, 21))
    excess = np.empty((7, 21), np.float32)
    highlights._excess(first, second, LONG.clip, LONG.gain, LONG.floor, excess)
    first, second = np.minimum([first, second], LONG.clip[0])
    level = np.maximum(np.maximum(first, second), LONG.clip[0] / 16)
    plain = ((first - second) ** 2 - 2 * (LONG.gain[0] * level + LONG.floor[0])) / level**2
    np.testing.assert_allclose(excess, plain.mean(axis=0), atol=1e-5)


def test_borrowing():
    rng = np.random.default_rng(2)
    cut = np.minimum(rng.uniform(0.5, 1.3, (4, 30, 30)), 1).astype(np.float32)
    depth, confidence = rng.uniform(0, 1, (2, 30, 30)).astype(np.float32)
    known, clip = random_light(cut.shape, 0.4) + np.float32(0.01), LONG.clip
    rows, columns = np.array([0, 14, 29]), np.array([3, 15, 29])
    guess = np.empty((3, 4), np.float32)
    highlights._borrow(cut, depth, known, clip, confidence, rows, columns, highlights.DONORS, guess)
    for y, x, got in zip(rows, columns, guess, strict=True):
        at = highlights.DONORS + np.array([y, x])
        (rank,) = np.nonzero(((at >= 0) & (at < 30)).all(axis=1))
        v, u = at[rank].T
        own, theirs, light = cut[:, y, x], cut[:, v, u], known[:, v, u] / clip[:, None]
        distance = 2 * (depth[y, x] - depth[v, u]) ** 2 + ((own[:, None] - theirs) ** 2).mean(axis=0)
        weight = (confidence[v, u] / (1 + distance / 0.05**2)) ** 2 / np.sqrt(1 + rank) * np.where(theirs < 1, 0.05, 1)
        scale = (0.2 + own[own < 1].sum()) / (0.2 + light[own < 1].sum(axis=0))
        borrowed = np.average(np.sqrt(np.maximum(light * scale, 1)), axis=1, weights=weight) ** 2
        np.testing.assert_allclose(got, clip * np.where(own < 1, own, borrowed), rtol=1e-4)
