from dataclasses import replace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from tests.support.sensor_models import true_response
from tilehdr.box import Box
from tilehdr.engine.spec import fusion_of
from tilehdr.errors import InputError
from tilehdr.fuse.channels import YUVW
from tilehdr.fuse.options import Fusion
from tilehdr.fuse.paper import fuse_paper, paper_halo
from tilehdr.fuse.paper_pca import project
from tilehdr.fuse.weighting import WEIGHTINGS
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.stabiliser import SATURATED, Trust, VarianceStabiliser, decode, to_light
from tilehdr.settings import Settings
from tilehdr.simulate.camera import X_TRANS, Sensor
from tilehdr.simulate.landscape import landscape
from tilehdr.simulate.score import psnr_mu
from tilehdr.simulate.shoot import Shoot


def stack_of(shoot):
    """The frames as they are, not aligned."""
    layout = shoot.sensor.layout
    models = [true_response(shoot.sensor, exposure) for exposure in shoot.exposures]
    stack = np.full((len(models), layout.planes + 1, *layout.plane_shape(shoot.shape)), Trust.EXACT, np.uint16)
    for frame, raw, model in zip(stack, shoot.raws(), models, strict=True):
        planes, curve = layout.split(raw).astype(np.float32), VarianceStabiliser.of(model)
        codes = np.rint(np.sqrt(np.maximum(to_light(planes, model) + curve.knee, 0)) / curve.step)
        frame[:-1] = np.where(planes >= shoot.sensor.white, SATURATED, codes.clip(0, SATURATED - 1))
    return stack, Bracket(layout, shoot.shape, models, shoot.reference)


def fused(stack, bracket, **options):
    box = Box.of(stack.shape[2:])
    return fuse_paper(stack, box, box, bracket, Fusion(**{"method": "paper"} | options))


def score(shoot, where=None, **options):
    merged = shoot.sensor.layout.join(fused(*stack_of(shoot), **options), shoot.shape)
    return psnr_mu(merged, shoot.truth(), where)


def twin(stack, bracket, patch=7, neighbours=16, search=15, h=2.0, tau=2.8, components=None, similarity=True):
    """Section 3 of the paper, word for word, on RGGB frames. Only the distance in w_sim is a mean, not a sum."""
    margin, reference = search // 2 + patch - 1, bracket.reference
    stack = np.pad(stack, ((0, 0), (0, 0), (margin, margin), (margin, margin)), "reflect")
    light, valid = decode(stack, bracket).astype(float), stack[:, -1] >= Trust.WARPED
    exposures = np.array([model.exposure for model in bracket.models])

    def patches(array):
        return sliding_window_view(array, (patch, patch), axis=(-2, -1))

    means = patches(light * exposures[:, None, None, None]).mean(axis=(-2, -1)).clip(0, 1)
    fixed = (1 - (2 * means - 1) ** 12).mean(axis=1) * np.sqrt(exposures / exposures[reference])[:, None, None]
    fixed *= patches(valid).all(axis=(-2, -1))
    curve = VarianceStabiliser.of(bracket.models[reference])
    gain, floor = float(curve.gain[0]), float(curve.floor[0])
    light = np.where(valid[:, None], light, light[reference])
    stable = 2 / gain * (np.sqrt(gain * light.clip(0) + floor) - floor**0.5) + light.clip(None, 0) / floor**0.5
    frames = np.einsum("ij,njyx->niyx", YUVW, stable)
    rows = patches(frames).reshape(*frames.shape[:2], *fixed.shape[1:], -1)
    sums, radius = np.zeros(frames.shape[1:]), search // 2
    for y in range(radius, rows.shape[2] - radius):
        for x in range(radius, rows.shape[3] - radius):
            window = rows[:, 0, y - radius : y + radius + 1, x - radius : x + radius + 1]
            distances = ((window - rows[:, 0, y, x, None, None]) ** 2).sum(axis=(0, 3))
            distances[radius, radius] = -1
            dy, dx = np.divmod(np.argsort(distances, axis=None, kind="stable")[:neighbours], search)
            group = rows[:, :, y + dy - radius, x + dx - radius].swapaxes(0, 1).reshape(4, -1, patch**2)
            own, weights = rows[reference, :, y, x], fixed[:, y + dy - radius, x + dx - radius].ravel()
            weights = weights * np.exp(-similarity * ((group - own[:, None]) ** 2).mean(axis=(0, 2)) / h**2)
            first, second = weights.sum(), (weights**2).sum()
            for channel, members in enumerate(group):
                centre = weights @ members / first
                covariance = first / (first**2 - second) * (members - centre).T * weights @ (members - centre)
                values, vectors = np.linalg.eigh(covariance)
                kept = vectors[:, values > tau**2][:, ::-1][:, :components]
                rebuilt = centre + kept @ kept.T @ (own[channel] - centre)
                sums[channel, y : y + patch, x : x + patch] += rebuilt.reshape(patch, patch)
    stable = np.einsum("ij,jyx->iyx", np.linalg.inv(YUVW), sums[:, margin:-margin, margin:-margin] / patch**2)
    return ((gain * stable.clip(0) / 2 + floor**0.5) ** 2 - floor) / gain + stable.clip(None, 0) * floor**0.5


@pytest.fixture(scope="module")
def houses():
    """A detailed corner of the demo scene, too dark to clip."""
    return landscape((300, 450))[160:190, 10:46] * 2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"patch": 4, "neighbours": 9, "search": 19, "tau": 1.5, "components": 2, "similarity": False},
        {"patch": 5, "neighbours": 4, "search": 5, "h": 1.0, "components": 0},
    ],
)
def test_the_kernel_agrees_with_its_numpy_twin(houses, options):
    stack, bracket = stack_of(Shoot(scene=houses, evs=(-2, 0, 2), sensor="low"))
    stack[2, -1, 3:6, 4:9] = Trust.DOUBTFUL
    expected, noisy = twin(stack, bracket, **options), decode(stack, bracket)[bracket.reference]
    assert np.std(fused(stack, bracket, **options) - expected) < 0.02 * np.std(noisy - expected)


@pytest.mark.parametrize(("strong", "cap"), [(0, 49), (1, 49), (6, 49), (6, 3), (30, 49), (48, 49)])
def test_the_projection_is_that_of_the_eigendecomposition(strong, cap):
    rng = np.random.default_rng(strong)
    spreads = np.concatenate([np.geomspace(300, 12, strong), np.ones(48 - strong)])
    rows = (rng.standard_normal((200, 48)) * spreads @ np.linalg.qr(rng.standard_normal((48, 48)))[0]).astype("f4")
    weights = rng.uniform(0, 0.01, 200).astype(np.float32)
    values, vectors = np.linalg.eigh(rows.T.astype(float) * weights @ rows)
    kept = vectors[:, values > 9][:, ::-1][:, :cap]
    row = rows[0].copy()
    project(rows, weights, row, 9.0, cap, np.empty((49, 48), np.float32), np.empty((50, 48)))
    np.testing.assert_allclose(row, kept @ kept.T @ rows[0], atol=0.02)


@pytest.mark.parametrize(
    ("weighting", "function"),
    [
        ("paper", lambda value: 1 - (2 * value - 1) ** 12),
        ("debevec-malik", lambda value: np.minimum(value, 1 - value)),
        ("mitsunaga-nayar", lambda value: value),
        ("mann-picard", np.ones_like),
    ],
)
def test_single_pixels_with_unit_weights_give_the_classical_average(houses, weighting, function):
    shoot = Shoot(scene=houses + 0.01, evs=(-2, 0, 2))
    values = np.array([shoot.sensor.layout.split(raw) - 512.0 for raw in shoot.raws()]) / (16383 - 512)
    weights = function(values).mean(axis=1, keepdims=True)
    average = (weights * values / np.reshape(shoot.exposures, (3, 1, 1, 1))).sum(axis=0) / weights.sum(axis=0)
    np.testing.assert_allclose(fused(*stack_of(shoot), method="classic", weighting=weighting), average, rtol=1e-3)


def test_the_paper_reduces_to_the_classical_average_without_noise(houses):
    stack, bracket = stack_of(Shoot(scene=houses + 0.01, evs=(0, 0.5, 1), sensor="none"))
    reduced = fused(stack, bracket, patch=1, neighbours=1, similarity=False, components=0)
    np.testing.assert_allclose(reduced, fused(stack, bracket, method="classic"), atol=0.2 / 16000)


def test_no_weighting_trusts_a_saturated_value():
    assert [float(function(np.float32(1))) for function in WEIGHTINGS.values()] == [0] * 4


@pytest.mark.parametrize("options", [{}, {"preset": "fast"}, {"method": "barycentre"}, {"method": "classic"}])
def test_tiles_give_the_pixels_of_the_whole(options):
    stack, bracket = stack_of(Shoot((75, 101), speed=4))
    fusion, image = Fusion(**{"method": "paper"} | options), Box.of(stack.shape[2:])
    whole = fuse_paper(stack, image, image, bracket, fusion)
    for core in image.tiles(25):
        box = core.grow(paper_halo(fusion)).intersect(image)
        tile = fuse_paper(stack[:, :, *box.slices], box, core, bracket, fusion)
        np.testing.assert_allclose(tile, whole[:, *core.slices], rtol=1e-6, atol=1e-9)


def test_filling_the_reference_recovers_its_highlights():
    shoot = Shoot((96, 144))
    clipped = shoot.truth() * 8 > 1
    assert score(shoot, clipped, preset="fast") > 38 > 25 > score(shoot, clipped, preset="fast", fill_clipped=False)


def test_the_similarity_weight_removes_ghosts():
    shoot = Shoot((96, 144), speed=9)
    ghosted = score(shoot, shoot.moving(), method="barycentre", similarity=False)
    assert score(shoot, shoot.moving(), method="barycentre") > ghosted + 10


def test_components_keep_the_detail_that_the_barycentre_blurs(houses):
    shoot = Shoot(scene=houses, sensor="low")
    assert score(shoot, similarity=False) > score(shoot, similarity=False, components=0) + 5


@pytest.mark.parametrize("pattern", ["RGGB", "GBRG", "RGB", "Y", X_TRANS.colours])
def test_every_layout_is_denoised(pattern):
    shoot = Shoot((73, 95), scene=np.full((8, 8, 3), 0.004, np.float32), sensor=Sensor.of("high", pattern))
    assert score(shoot, preset="fast") > score(shoot, method="classic") + 6


def test_the_four_bayer_patterns_are_treated_alike():
    stack, bracket = stack_of(Shoot((40, 40)))
    order = [2, 3, 0, 1]
    other = fused(stack[:, [*order, 4]], replace(bracket, layout=Sensor.of("mid", "GBRG").layout))
    assert psnr_mu(other, fused(stack, bracket)[order]) > 65


def test_gaps_in_the_reference_come_from_other_frames():
    shoot = Shoot((4, 6), scene=np.full((8, 8, 3), 0.01, np.float32), sensor="none")
    stack, bracket = stack_of(shoot)
    stack[bracket.reference] = 0
    np.testing.assert_allclose(bracket.layout.join(fused(stack, bracket)), shoot.truth(), rtol=0.01)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("patch", 0),
        ("patch", 16),
        ("search", 4),
        ("h", 0.0),
        ("tau", np.nan),
        ("weighting", "hat"),
        ("neighbours", 226),
    ],
)
def test_bad_options_are_refused_by_name(name, value):
    with pytest.raises(InputError, match=name):
        fusion_of(Settings(method="paper", **{name: value}))
