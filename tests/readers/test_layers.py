import os
import subprocess
import sys

import imagecodecs
import numpy as np
import OpenEXR
import pytest
import tifffile

from tests.support.cards import run
from tests.support.raw_files import extratags, frames_of, read
from tilehdr.errors import InputError
from tilehdr.formats import limits
from tilehdr.formats.dng_tags import XYZ_TO_SRGB
from tilehdr.readers.dng import open_merged
from tilehdr.readers.inputs import decode, open_windows
from tilehdr.simulate.camera import Sensor
from tilehdr.simulate.score import psnr_mu
from tilehdr.simulate.shoot import Shoot

CURVES = {
    "linear": lambda light: light,
    "srgb": lambda light: np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055),
    "2.2": lambda light: light ** (1 / 2.2),
    "contrasty": lambda light: 1.02 * light**0.8 / (light**0.8 + 0.1 * (1 - light)) * 0.98,
}


@pytest.fixture(scope="module")
def lights():
    shoot = Shoot((160, 240), evs=(0, 2, 4), sensor=Sensor.of("low", "RGB"))
    return [np.clip((raw - 512.0) / (16383 - 512), 0, 1) for raw in shoot.raws()]


def write_layers(folder, lights, curve, **options):
    paths = [folder / f"layer{index}.tif" for index in range(len(lights))]
    for path, light in zip(paths, lights, strict=True):
        tifffile.imwrite(path, np.rint(CURVES[curve](light) * 65535).astype(np.uint16), **options)
    return paths


@pytest.mark.parametrize(
    ("curve", "exposures"),
    [("linear", None), ("srgb", None), ("linear", "1,4,16"), ("srgb", "-2,0,2"), ("2.2", "1,4,16")],
)
@pytest.mark.parametrize("grey", [False, True])
def test_the_curve_of_untagged_layers_is_found_from_their_pixels(tmp_path, lights, curve, exposures, grey):
    lights = [light[..., 1] for light in lights] if grey else lights
    warnings = []
    frames = frames_of(write_layers(tmp_path, lights, curve), warnings, exposures=exposures)
    np.testing.assert_allclose(decode(frames[1])[0] / 65535, lights[1], atol=3e-5)
    assert len(warnings) == (0 if grey and curve == "linear" else 1)


def test_the_iso_in_a_list_counts_in_finding_the_curve(tmp_path, lights):
    paths = write_layers(tmp_path, lights, "2.2")
    rows = (f"{path.name},1/100,{iso}" for path, iso in zip(paths, (100, 400, 1600), strict=True))
    (tmp_path / "frames.csv").write_text("\n".join(["file,exposure,iso", *rows]))
    assert frames_of(tmp_path / "frames.csv")[0].encoding == "2.2"


def test_gamma_overrules_the_file(tmp_path, lights):
    paths = write_layers(tmp_path, lights, "2.2", iccprofile=b"no profile at all")
    np.testing.assert_allclose(read(paths, gamma=2.2)[0] / 65535, lights[0], atol=3e-5)
    with pytest.raises(InputError, match=r"layer0\.tif: its colour profile cannot be read.*--gamma"):
        frames_of(paths)


@pytest.mark.parametrize(
    ("profile", "curve", "red"),
    [(("srgb",), "srgb", XYZ_TO_SRGB[0]), (("adobergb",), "2.2", (2.0414, -0.5649, -0.3447))],
)
def test_an_embedded_profile_gives_curve_and_primaries(tmp_path, lights, profile, curve, red):
    warnings = []
    paths = write_layers(tmp_path, lights, curve, iccprofile=imagecodecs.cms_profile(*profile))
    image, frame = decode(frames_of(paths, warnings)[1])
    np.testing.assert_allclose(image / 65535, lights[1], atol=3e-4)
    np.testing.assert_allclose(frame.camera.xyz_to_camera[0], red, atol=3e-3)
    assert not warnings


@pytest.mark.parametrize("kind", ["profile", "untagged", "float"])
def test_layers_with_a_contrast_curve_are_made_linear(tmp_path, lights, kind):
    profile = {"iccprofile": imagecodecs.cms_profile("srgb")} if kind == "profile" else {}
    paths, warnings = write_layers(tmp_path, lights, "contrasty", **profile), []
    for path in paths if kind == "float" else ():
        tifffile.imwrite(path, np.float32(tifffile.imread(path) / 65535) ** 2.2, photometric="rgb")
    image, frame = decode(frames_of(paths, warnings, exposures="1,4,16")[1])
    lit = (lights[1] > 0.02) & (lights[1] < 0.5)
    ratios = image[lit] / lights[1][lit]
    assert not warnings and frame.response.source == "recovered"
    np.testing.assert_allclose(ratios / np.median(ratios), 1, atol=0.04)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("reduced", [True, False])
def test_a_pyramid_that_names_a_camera_is_told_from_an_unknown_raw(tmp_path, dtype, reduced):
    image = np.full((64, 96, 3), 99, dtype)
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(image, subifds=1, extratags=extratags({"Make": "Acme"}), metadata=None)
        tiff.write(image[::2, ::2], subfiletype=int(reduced))
    if reduced:
        np.testing.assert_array_equal(read(tmp_path / "a.tif", gamma=1)[0], image)
    else:
        with pytest.raises(InputError, match="a camera that LibRaw does not know"):
            frames_of(tmp_path / "a.tif")


def test_a_mosaic_without_its_pattern_is_not_taken_for_grey(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", Shoot((160, 240), sensor="low").raw(1))
    with pytest.raises(InputError, match=r"a\.tif: looks like a colour mosaic.*--pattern"):
        frames_of(tmp_path / "a.tif")
    assert frames_of(tmp_path / "a.tif", pattern="mono")[0].layout.colours == "Y"


def test_layers_without_a_canvas_share_the_one_that_holds_them(tmp_path):
    for name, (top, left) in {"a.tif": (0, 0), "b.tif": (15, 30)}.items():
        pixels = np.full((20, 40, 2), (1000, 65535), np.uint16)
        pixels[0, 0, 1] = 0
        place = extratags({"XPosition": left / 150, "YPosition": top / 150})
        tifffile.imwrite(
            tmp_path / name, pixels, extrasamples=[2], planarconfig=1, resolution=(150, 150), extratags=place
        )
    expected = np.full((35, 70), np.nan)
    expected[15:, 30:], expected[15, 30] = 1000, np.nan
    np.testing.assert_array_equal(decode(frames_of([tmp_path / "a.tif", tmp_path / "b.tif"])[1])[0], expected)


@pytest.mark.parametrize("tiled", [False, True])
def test_exr_windows_alpha_and_data_window(tmp_path, tiled, monkeypatch):
    monkeypatch.setattr(limits, "WHOLE_BYTES", 100)
    pixels = np.random.default_rng(0).uniform(0, 9, (50, 70, 4)).astype(np.float32)
    pixels[..., 3], pixels[:5, :, 3], pixels[5, :, 3] = 1, 0, 0.75
    header = {"dataWindow": ((20, 10), (89, 59)), "displayWindow": ((0, 0), (99, 79)), "type": OpenEXR.scanlineimage}
    if tiled:
        header |= {"type": OpenEXR.tiledimage, "tiles": OpenEXR.TileDescription()}
    OpenEXR.File(header, {"RGBA": pixels}).write(str(tmp_path / "a.exr"))
    expected = np.full((80, 100, 3), np.nan)
    expected[15:60, 20:90] = pixels[5:, :, :3] / pixels[5:, :, 3:]
    (frame,) = frames_of(tmp_path / "a.exr")
    assert (frame.windowed, frame.banded) == (True, not tiled)
    with open_windows(frame) as windows:
        for key in np.s_[:, :], np.s_[43:70, 55:95], np.s_[:8, :8]:
            np.testing.assert_allclose(windows[key], expected[key], rtol=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow only Unicode names")
def test_an_exr_whose_name_is_not_unicode(tmp_path):
    OpenEXR.File({}, {"RGB": np.ones((8, 8, 3), np.float32)}).write(str(tmp_path / "a.exr"))
    path = (tmp_path / "a.exr").rename(tmp_path / os.fsdecode(b"caf\xe9.exr"))
    assert (read(path)[0] == 1).all()


@pytest.mark.parametrize("kind", ["TIFF", "EXR"])
def test_layers_from_nona(tmp_path, lights, program, kind):
    """Three views, each turned a little, land on one canvas."""
    curve = "srgb" if kind == "TIFF" else "linear"
    profile = {"iccprofile": imagecodecs.cms_profile("srgb")} if kind == "TIFF" else {}
    paths = write_layers(tmp_path, lights, curve, **profile)
    focal = 120 / np.tan(np.radians(20))
    shifts = (-30, 0, 30)
    script = [
        f'p f0 w400 h300 v{2 * np.degrees(np.arctan(200 / focal))} E0 R{int(kind == "EXR")} n"{kind}_m r:CROP"',
        "m i5",
    ]
    script += [
        f'i w240 h160 f0 v40 r0 p0 y0 d{shift} Rt1 n"{path.name}"' for path, shift in zip(paths, shifts, strict=True)
    ]
    (tmp_path / "pano.pto").write_text("\n".join(script))
    options = ["-z", "LZW"] if kind == "TIFF" else ["-r", "hdr", "-m", "EXR_m"]
    subprocess.run([program("nona"), *options, "-o", "out", "pano.pto"], cwd=tmp_path, check=True, capture_output=True)
    frames = frames_of(tmp_path / f"out0*.{kind[:3].lower()}")
    assert [frame.shape for frame in frames] == [(300, 400)] * 3
    for frame, light, shift in zip(frames, lights, shifts, strict=True):
        image, left = decode(frame)[0] / (frame.white[0] if frame.white else 1), 80 - shift
        inside = image[72:228, left + 2 : left + 238]
        known = np.isfinite(inside)  # for HDR layers, nona itself masks what is nearly black or white
        assert known.mean() > (0.999 if kind == "TIFF" else 0.1)
        np.testing.assert_allclose(inside[known], light[2:-2, 2:-2][known], atol=2e-3)
        assert np.isnan(image[:68]).all() and np.isnan(image[:, : left - 2]).all()


def test_stitched_layers_merge_to_the_scene(tmp_path, lights, program):
    """nona bends three exposures onto a cylinder, each shot a little to the side of the last."""
    paths = write_layers(tmp_path, lights, "srgb", iccprofile=imagecodecs.cms_profile("srgb"))
    truth = Shoot((160, 240), sensor=Sensor.of("none", "RGB")).truth()
    tifffile.imwrite(tmp_path / "truth.tif", np.uint16(np.clip(truth, 0, 1) * 65535 + 0.5))
    crops = "0,240,0,160", "30,240,0,160", "0,200,0,160", "0,240,0,160"
    script = ['p f1 w300 h200 v70 E0 R0 n"TIFF_m c:DEFLATE r:CROP"', "m i0"]
    names = [*(path.name for path in paths), "truth.tif"]
    script += [f'i w240 h160 f0 v60 r3 p0 y0 S{crop} Rt1 n"{name}"' for name, crop in zip(names, crops, strict=True)]
    (tmp_path / "pano.pto").write_text("\n".join(script))
    subprocess.run([program("nona"), "-o", "out", "pano.pto"], cwd=tmp_path, check=True, capture_output=True)
    summary = run("merge", tmp_path / "out000[012].tif", "-o", tmp_path / "merged.dng")
    assert summary["exposures"] == pytest.approx((1, 4, 16), rel=0.01)
    merged, expected = (
        open_merged(tmp_path / "merged.dng").pixels[:, :],
        read(tmp_path / "out0003.tif", gamma=1)[0] / 65535,
    )
    covered = np.isfinite(expected)
    shortest = read(tmp_path / "out0000.tif")[0] / 65535
    assert psnr_mu(merged, expected, covered) > psnr_mu(shortest, expected, covered) + 3
    assert np.abs(merged[:5, :5]).max() < 1e-9  # where no layer has data


def test_eight_bit_colour_is_never_taken_for_linear(tmp_path, lights):
    for index, light in enumerate(lights):
        tifffile.imwrite(tmp_path / f"{index}.tif", np.uint8(255 * CURVES["2.2"](light) + 0.5))
    np.testing.assert_allclose(decode(frames_of(tmp_path / "*.tif")[1])[0] / 255, lights[1], atol=0.01)
