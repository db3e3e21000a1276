import subprocess

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.sensor_models import calibrated, survey
from tilehdr.sensor.frame import Frame
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.reference import choose_reference
from tilehdr.simulate.camera import X_TRANS
from tilehdr.simulate.shoot import Shoot

FILLS = {
    "noise": lambda rng, shape: rng.uniform(0, 4095, shape).round(),
    "dark": lambda rng, shape: rng.normal(0, 2, shape).clip(0).round(),
    "negative": lambda rng, shape: rng.normal(-50, 2, shape),
    "black": lambda rng, shape: np.zeros(shape),
    "white": lambda rng, shape: np.full(shape, 4095),
    "grey": lambda rng, shape: np.full(shape, 700),
    "empty": lambda rng, shape: np.full(shape, np.nan),
    "holes": lambda rng, shape: rng.choice([np.nan, np.inf, 100, 110, 120], shape, p=[0.01, 0.01, 0.3, 0.38, 0.3]),
    "ramp": lambda rng, shape: np.linspace(0, 4095, np.prod(shape)).reshape(shape),
}


@settings(max_examples=40)
@given(
    st.sampled_from(["RGGB", "GMYC", "RGB", "Y", X_TRANS.colours]),
    st.tuples(st.integers(1, 70), st.integers(1, 70)),
    st.lists(st.tuples(st.sampled_from(list(FILLS)), st.sampled_from([None, 1, 4])), min_size=1, max_size=3),
)
def test_any_pixels_give_usable_responses(colours, shape, contents):
    layout, rng = Layout(colours), np.random.default_rng(0)
    images = [FILLS[fill](rng, layout.image_shape(shape)).astype(np.float32) for fill, _ in contents]
    levels = {"black": (0,) * layout.planes, "white": (4095,) * layout.planes}
    frames = [Frame("", shape, layout, "", True, seconds=seconds, **levels) for _, seconds in contents]
    models = calibrated(images, frames)[0].models
    assert min(model.exposure for model in models) == 1
    for model in models:
        positive = [
            *model.units,
            *model.read_variance,
            *model.grain,
            *np.subtract(model.clip, model.black),
        ]
        assert np.isfinite([*positive, *model.gain]).all()
        assert min(positive) > 0 <= min(model.gain)
    samples, overviews = survey(images, layout)
    assert 0 <= choose_reference(models, overviews, samples, "auto") < len(frames)


def test_the_noise_of_layers_from_nona(tmp_path, program):
    def stitched(mosaic):
        tifffile.imwrite(tmp_path / "in.tif", cv2.cvtColor(mosaic, cv2.COLOR_BayerRGGB2RGB_EA), photometric="rgb")
        subprocess.run([program("nona"), "-o", "layer", "pano.pto"], cwd=tmp_path, check=True, capture_output=True)
        layer = tifffile.imread(tmp_path / "layer0000.tif").astype(np.float32)
        return np.where(layer[..., 3:] > 0, layer[..., :3], np.nan)

    (tmp_path / "pano.pto").write_text(
        'p f1 w600 h420 v50 n"TIFF_m"\nm i0\ni w576 h384 f0 v48 r3 p0 y0 Rt1 n"in.tif"\n'
    )
    shoot, rng = Shoot((384, 576)), np.random.default_rng(0)
    layers = [stitched(raw) for raw in shoot.raws()]
    levels = {"black": (512,) * 3, "white": (16383,) * 3}
    frames = [Frame("", (420, 600), Layout("RGB"), "", True, seconds=seconds, **levels) for seconds in shoot.seconds]
    models = calibrated(layers, frames)[0].models
    flat = stitched(shoot.sensor.expose(np.full(shoot.shape, 1000 / 15871), rng))
    sigma = np.sqrt(1000 * np.array(models[0].gain) + models[0].read_variance)
    np.testing.assert_allclose(sigma, np.nanstd(flat, axis=(0, 1)), rtol=0.15)
    assert models[0].grain[1] > 2
    assert [model.exposure for model in models] == pytest.approx([1, 8, 64], rel=0.01)
