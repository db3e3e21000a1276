import subprocess

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.responses import calibrated, survey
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
    responses = calibrated(images, frames)[0].responses
    assert min(response.exposure for response in responses) == 1
    for response in responses:
        positive = [
            *response.units,
            *response.read_variance,
            *response.grain,
            *np.subtract(response.clip, response.black),
        ]
        assert np.isfinite([*positive, *response.gain]).all()
        assert min(positive) > 0 <= min(response.gain)
    samples, overviews = survey(images, layout)
    assert 0 <= choose_reference(responses, overviews, samples, "auto") < len(frames)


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
    responses = calibrated(layers, frames)[0].responses
    flat = stitched(shoot.sensor.expose(np.full(shoot.shape, 1000 / 15871), rng))
    sigma = np.sqrt(1000 * np.array(responses[0].gain) + responses[0].read_variance)
    np.testing.assert_allclose(sigma, np.nanstd(flat, axis=(0, 1)), rtol=0.15)
    assert responses[0].grain[1] > 2
    assert [response.exposure for response in responses] == pytest.approx([1, 8, 64], rel=0.01)
