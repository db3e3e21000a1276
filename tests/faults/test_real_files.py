import imagecodecs
import numpy as np
import pytest
import rawpy

from tests.support.cards import run
from tests.support.raw_files import frames_of

# The picture's height and width, and its colours.
FILES = {
    "KodakDC120_P003908.KDC": (976, 848, "GRBG"),
    "PowerShotS40_CRW_0101.CRW": (1720, 2312, "RGGB"),
    "PowerShotS40_CRW_0117.CRW": (1720, 2312, "RGGB"),
    "RAW_CANON_G1.CRW": (1550, 2088, "GMYC"),
    "Sony.bayer.lossy.dng": (4000, 6000, "RGGB"),
    "canon_eos_6d.dng": (816, 1224, "RGB"),
    "rawtran_IMG_5952.CR2": (2348, 3522, "RGGB"),
    "tinydng_colorchart.dng": (1156, 1734, "RGGB"),
    "twelvemonkeys_test.dng": (1080, 1920, "GBRG"),
}


def developed(path, part=np.s_[:, :]):
    """The mean linear sRGB of LibRaw's conversion."""
    with rawpy.imread(str(path)) as raw:
        options = {"gamma": (1, 1), "no_auto_bright": True, "adjust_maximum_thr": 0, "output_bps": 16, "user_flip": 0}
        return raw.postprocess(half_size=True, use_camera_wb=True, **options)[part].mean(axis=(0, 1))


@pytest.mark.parametrize("name", FILES)
def test_each_real_file_keeps_its_colours(shared, tmp_path, name):
    """The middle of each goes through as a single frame, and converts as that of the original does."""
    source = shared / "data/raw" / name
    (frame,) = frames_of(source)
    assert (*frame.shape, frame.layout.colours) == FILES[name]
    top, left = frame.shape[0] // 4 * 2 - 128, frame.shape[1] // 4 * 2 - 128
    run("merge", source, "--crop", f"{left},{top},256,256", "-o", tmp_path / "out.dng", "-o", tmp_path / "out.png")
    if name.startswith(("Sony", "Kodak")):  # LibRaw lacks JPEG XL, and stretches the Kodak's oblong pixels
        picture = imagecodecs.imread(tmp_path / "out.png").astype(float)
        assert np.abs(np.diff(picture, axis=1)).mean() < 6 < picture.std()
        return
    with rawpy.imread(str(source)) as raw:
        top, left = top + frame.origin[0] - raw.sizes.top_margin, left + frame.origin[1] - raw.sizes.left_margin
    step = frame.layout.period
    expected = developed(source, np.s_[top // step : (top + 256) // step, left // step : (left + 256) // step])
    # LibRaw cuts noise off at black, which lifts the mean of a dark original a little.
    np.testing.assert_allclose(developed(tmp_path / "out.dng"), expected, atol=0.03 * expected.max())
