"""Each kernel of the alignment against plain NumPy."""

import cv2
import numpy as np
import pytest

from tests.support.sensor_models import true_response
from tilehdr.align import borrowing, highlights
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
    if layout.colours == "RGB":
        return np.concatenate([plain_warp(plane[None], Layout("Y"), curve, positions) for plane in light])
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


@pytest.mark.parametrize("colours", ["GRBG", "GMYC", "Y", "RGB", X_TRANS.colours])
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
    stack[0, :4] = encode(light, LONG)
    plain = np.where(light >= LONG.clip[0], SATURATED, np.sqrt(light + LONG.knee) / LONG.step)
    np.testing.assert_allclose(stack[0, :4], plain, atol=0.51)
    bracket = Bracket(SENSOR.layout, (18, 70), [true_response(SENSOR, 8)], 0)
    np.testing.assert_allclose(decode(stack, bracket)[0], np.minimum(light, LONG.clip[0]), atol=3e-6)


def clipped_pair(planes=4, shape=(7, 21)):
    first, second = random_light((2, planes, *shape))
    return np.minimum(first, np.float32(0.125)), first >= 0.125, second


def test_excess():
    known, clipped, other = clipped_pair()
    excess = np.empty((7, 21), np.float32)
    highlights._excess(known, clipped, other, SHORT.clip, SHORT.gain, SHORT.floor, excess)
    other = np.where(clipped, np.minimum(known, other), other)
    level = np.maximum(np.maximum(known, other), SHORT.clip[0] / 128)
    plain = (known - other) ** 2 - 2.5 * (SHORT.gain[0] * level + SHORT.floor[0])
    edged = np.pad(known, ((0, 0), (1, 1), (1, 1)), "edge")
    slopes = (edged[:, 1:-1, 2:] - edged[:, 1:-1, :-2]) ** 2 + (edged[:, 2:, 1:-1] - edged[:, :-2, 1:-1]) ** 2
    plain = np.maximum(plain - 0.04 * slopes, np.minimum(plain, 0))
    np.testing.assert_allclose(excess, (plain / level**2).mean(axis=0), atol=1e-5)


@pytest.mark.parametrize("colours", ["GRBG", "RGB", X_TRANS.colours])
def test_transfer(colours):
    layout = Layout(colours)
    known, clipped, noise = clipped_pair(layout.planes, (5, 70))
    guide, got = np.abs(0.7 * known + 0.3 * noise), np.zeros_like(known)
    clip, gain, floor = (np.full(layout.planes, value, np.float32) for value in (0.12, 1e-4, 1e-7))
    places, weights = highlights.neighbours(layout)
    highlights._transfer(known, clipped, guide, clip, gain, floor, places, weights, got)
    for site, y, x in np.argwhere(clipped):
        planes, down, along, colour = places[site].T
        at = planes, (y + down).clip(0, 4), (x + along).clip(0, 69)
        taps = weights[site] * (guide[site, y, x] < 0.12)
        weight, limits = taps * ~clipped[at] * (guide[at] < 0.12), taps * clipped[at] * (guide[at] < known[at])
        level = (known[at].clip(0) + guide[at]) / 2 + 0.125 / 128
        change = 0
        if weight.any():
            totals, sums = (np.bincount(colour, own) for own in (weight, weight * (known[at] - guide[at]) / level))
            change = sums.sum() / totals.sum()
            scatter = np.average((sums / np.maximum(totals, 1e-9) - change) ** 2, weights=totals)
            variance = np.sum(weight**2 * (1e-4 * level + 1e-7) / level**2) / weight.sum() ** 2
            change *= max(1 - max(4 * variance, scatter) / change**2, 0)
        if limits.any():
            bound = np.average((known[at] - guide[at]) / level, weights=limits)
            change += max(bound - change, 0) * limits.sum() / (limits.sum() + weight.sum())
        assert got[site, y, x] == pytest.approx(max(guide[site, y, x] * (2 + change) / (2 - change), 0.125), rel=1e-3)
    assert not got[~clipped].any()


def test_a_mosaics_neighbours_are_the_samples_around():
    image = np.arange(18 * 18).reshape(18, 18)
    planes, places = X_TRANS.split(image), highlights.neighbours(X_TRANS)[0]
    for site, (plane, down, along, _) in enumerate(places.transpose(0, 2, 1)):
        y, x = 6 + site // 6, 6 + site % 6
        np.testing.assert_array_equal(planes[plane, 1 + down, 1 + along], image[y - 1 : y + 2, x - 1 : x + 2].ravel())


@pytest.mark.parametrize("spread", [1, 3])
def test_borrowing(spread):
    rng = np.random.default_rng(2)
    light = rng.uniform(0.85, 1.15, (4, 150, 150)).astype(np.float32)
    cut, clipped = np.minimum(light, 1), light >= 1
    depth, confidence = rng.uniform(0.9, 1, (2, 150, 150)).astype(np.float32)
    if spread > 1:
        confidence[50:101, 50:101] = 0
    got = np.full((1, 4), 2, np.float32)
    borrowing._average(cut, clipped, depth, light, confidence, np.array([75]), np.array([75]), borrowing.DONORS, got)
    v, u = (spread * borrowing.DONORS + 75).T
    own, lost, theirs = cut[:, 75, 75], clipped[:, 75, 75], light[:, v, u]
    distance = 2 * (depth[75, 75] - depth[v, u]) ** 2 + ((own[:, None] - cut[:, v, u]) ** 2).mean(axis=0)
    weight = (confidence[v, u] / (1 + distance / 0.05**2)) ** 2 / np.sqrt(1 + np.arange(len(v)))
    weight *= np.where(clipped[lost][:, v, u].all(axis=0), 1, 0.05)
    scale = np.maximum((0.2 + own[~lost].sum()) / (0.2 + theirs[~lost].sum(axis=0)), (1 / theirs[lost]).max(axis=0))
    expected = np.average(np.sqrt(theirs * scale), axis=1, weights=weight) ** 2
    np.testing.assert_allclose(got[0], expected, rtol=1e-4)
