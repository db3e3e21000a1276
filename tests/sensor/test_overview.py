import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tilehdr.box import Box
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.overview import MOST_CELLS, overview_factor, shrink
from tilehdr.sensor.sampling import MOST_VALUES, sample_boxes
from tilehdr.simulate.camera import X_TRANS

sides = st.one_of(st.integers(1, 3000), st.integers(3000, 200_000))


@given(
    st.integers(1, 40), st.integers(1, 40), st.sampled_from([1, 2, 8, 64]), st.sampled_from(["u1", "u2", "f4", "f8"])
)
def test_shrinking_agrees_with_its_numpy_twin(height, width, factor, dtype):
    rng = np.random.default_rng(0)
    planes = rng.uniform(0, 255, (2, height, width)).astype(dtype)
    if dtype[0] == "f":
        planes[rng.random(planes.shape) < 0.02] = np.nan
    overview = shrink(planes, factor)
    for cell in Box(0, 0, height, width).tiles(factor):
        values = planes[:, *cell.slices].astype(float)
        expected = [values.mean(axis=(1, 2)), values.max(axis=(1, 2))]
        np.testing.assert_allclose(overview[..., cell.top // factor, cell.left // factor], expected, rtol=1e-5)


@given(sides, sides)
def test_the_factor_is_the_least_that_fits(height, width):
    def cells(factor):
        return np.prod(Box(0, 0, height, width).shrink(factor).shape)

    factor = overview_factor((height, width))
    assert cells(factor) <= MOST_CELLS
    assert factor == 1 or cells(factor // 2) > MOST_CELLS


@given(sides, sides, st.sampled_from([Layout("RGGB"), Layout("RGB"), Layout("Y"), X_TRANS]))
def test_samples_are_bounded_apart_and_on_cells(height, width, layout):
    boxes = sample_boxes((height, width), layout)
    assert 0 < sum(np.prod(layout.image_shape(box.shape)) for box in boxes) <= 2 * MOST_VALUES
    for index, box in enumerate(boxes):
        assert box.intersect(Box(0, 0, height, width)) == box
        assert box.top % layout.period == box.left % layout.period == 0
        assert all(box.intersect(other).empty for other in boxes[:index])
