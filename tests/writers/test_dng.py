import base64
import json
import struct
from dataclasses import replace

import imagecodecs
import numpy as np
import pytest
import rawpy
import tifffile

from tests.support.jobs import command
from tests.support.programs import run
from tests.support.raw_files import gain_map, noise, opcode_list, read, warp, write_camera_raw, write_raw
from tests.support.results import srgb_light
from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.formats import dng_tags
from tilehdr.readers.dng import open_merged
from tilehdr.sensor import opcodes
from tilehdr.sensor.frame import Camera
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.radiance import Radiance
from tilehdr.simulate.camera import CAMERA_FROM_SRGB, CAMERA_FROM_XYZ, NEUTRAL, X_TRANS
from tilehdr.writers.dng import write_dng

CAMERA = Camera("Acme", "Snap 1", tuple(map(tuple, CAMERA_FROM_XYZ)), tuple(NEUTRAL))
# Linear sRGB: grey, red, green; blue, yellow, dark grey.
CHART = np.array([[(18, 18, 18), (30, 6, 5), (7, 25, 6)], [(5, 8, 30), (35, 30, 6), (5, 5, 5)]]) / 100
PREVIEW = np.full((200, 300, 3), (200, 100, 50), np.uint8)
DTYPES = ["float32", "float16", "uint16"]


def radiance_of(pixels, colours="RGGB", camera=CAMERA, **more):
    layout = Layout(colours)
    plain = Radiance(np.float32(pixels), layout, camera, (1.0,) * layout.planes, 8.0, 1 / 250, 100, 5.6)
    return replace(plain, **more)


def chart(colours="RGGB", side=96):
    """Three stops below its reference frame, as a bracket's result is."""
    rgb = np.kron(CHART @ CAMERA_FROM_SRGB.T / 8, np.ones((side, side, 1)))
    layout = Layout(colours)
    planes = [rgb[:: layout.period, :: layout.period, "RGB".index(colour)] for colour in colours]
    return radiance_of(layout.join(np.stack(planes)), colours)


def patches(picture):
    height, width = picture.shape[:2]
    centres = [(height * (2 * row + 1) // 4, width * (2 * column + 1) // 6) for row in (0, 1) for column in (0, 1, 2)]
    return np.reshape([picture[y - 8 : y + 8, x - 8 : x + 8, :3].mean(axis=(0, 1)) for y, x in centres], (2, 3, 3))


@pytest.mark.parametrize("colours", ["GBRG", X_TRANS.colours, "GMYC", "RGB", "Y"])
@pytest.mark.parametrize(("dtype", "rtol", "atol"), [("float32", 2e-7, 0), ("float16", 5e-4, 0), ("uint16", 0, 8e-6)])
def test_what_is_written_reads_back(tmp_path, colours, dtype, rtol, atol):
    shape = Layout(colours).image_shape((531, 45))
    light = np.geomspace(2**-20, 0.99, np.prod(shape)).reshape(shape)
    channels = {"GMYC": "GMCY", "Y": "Y"}.get(colours, "RGB")
    written = radiance_of(light, colours, Camera(channels=channels, orientation=6, pixel_aspect=1.5), wrap=True)
    write_dng(written, tmp_path / "a.dng", dtype=dtype)
    back = open_merged(tmp_path / "a.dng")
    np.testing.assert_allclose(back.pixels[:, :], light, rtol=rtol, atol=atol)
    np.testing.assert_array_equal(back.pixels[101:300, 7:20], back.pixels[:, :][101:300, 7:20])
    assert replace(back, pixels=None, camera=None) == replace(written, pixels=None, camera=None)
    assert (back.camera.channels, back.camera.orientation, back.camera.pixel_aspect) == (channels, 6, 1.5)


def test_clipped_light_is_white_and_noise_below_black_stays(tmp_path):
    light = np.tile([0.9, 0.9, np.inf, np.nan, -0.001, 7], (32, 6))
    write_dng(radiance_of(light, clip=(0.9, 0.95, 0.9, 0.95)), tmp_path / "a.dng")
    np.testing.assert_allclose(open_merged(tmp_path / "a.dng").pixels[:1, :6], [[1, 0.9, 1, 0, -0.001, 1]], rtol=1e-6)


def test_a_camera_file_named_as_the_output_gets_a_warning_of_its_own(tmp_path):
    first, second = (write_raw(tmp_path / name, noise((64, 96))) for name in ("a.dng", "b.dng"))
    assert "may be a camera's original" in command("merge", "-o", first, second).stderr  # as from `-o *.dng`
    write_dng(chart(), tmp_path / "c.dng")
    assert "Choose another name" in command("merge", "-o", tmp_path / "c.dng", second).stderr


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(dng_tags, "RESULT_VERSION", 99)
    write_dng(chart(), tmp_path / "a.dng")
    monkeypatch.undo()
    with pytest.raises(InputError, match="newer tilehdr"):
        open_merged(tmp_path / "a.dng")


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("colours", ["GRBG", X_TRANS.colours, "RGB"])
def test_libraw_shows_the_chart_and_the_preview(tmp_path, dtype, colours):
    write_dng(chart(colours, 270), tmp_path / "a.dng", dtype=dtype, preview=PREVIEW)  # its X-Trans demosaic needs 512
    with rawpy.imread(str(tmp_path / "a.dng")) as raw:
        assert raw.extract_thumb().format == rawpy.ThumbFormat.JPEG
        picture = raw.postprocess(gamma=(1, 1), no_auto_bright=True, use_camera_wb=True, output_bps=16)
    np.testing.assert_allclose(patches(picture) / 65535 * 8, CHART, atol=0.004)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.dng", key=0), PREVIEW[:171, :256])


@pytest.mark.parametrize("dtype", DTYPES)
def test_darktable_shows_the_chart(tmp_path, program, dtype):
    write_dng(chart(), tmp_path / "a.dng", dtype=dtype, preview=PREVIEW)

    def develop(name, workflow):
        settings = "--configdir", tmp_path, "--cachedir", tmp_path, "--library", ":memory:", "--disable-opencl"
        settings += "--conf", f"plugins/darkroom/workflow={workflow}", "--conf", "write_sidecar_files=never"
        run(program("darktable-cli"), tmp_path / "a.dng", tmp_path / name, "--core", *settings)
        return patches(srgb_light(tifffile.imread(tmp_path / name)))

    np.testing.assert_allclose(develop("plain.tif", "none") * 8, CHART, atol=0.02)
    if dtype == "float32":  # with its usual settings, grey opens near 18 %, not three stops below
        assert 0.14 < develop("usual.tif", "scene-referred")[0, 0, 1] < 0.4


@pytest.mark.parametrize("dtype", DTYPES)
def test_rawtherapee_shows_the_chart_at_its_brightness(tmp_path, program, dtype):
    write_dng(chart(), tmp_path / "a.dng", dtype=dtype, preview=PREVIEW)
    run(
        program("rawtherapee-cli"),
        "-q",
        "-o",
        tmp_path / "a.tif",
        "-t",
        "-b16",
        "-c",
        tmp_path / "a.dng",
        home=tmp_path,
    )
    gain = 8 if dtype == "uint16" else 1  # it applies the baseline exposure only to floats
    np.testing.assert_allclose(gain * patches(srgb_light(tifffile.imread(tmp_path / "a.tif"))), CHART, atol=0.005)


def test_exiftool_finds_no_fault(tmp_path, program):
    tags = {"Artist": "Zoë", "GPSLatitudeRef": "N", "GPSLatitude": [1, 2, 3.5], "LensModel": "50mm"}
    for dtype in DTYPES:
        write_dng(
            replace(chart(), camera=replace(CAMERA, tags=tags)), tmp_path / f"{dtype}.dng", dtype=dtype, preview=PREVIEW
        )
    write_dng(chart("RGB"), tmp_path / "linear.dng", preview=PREVIEW)
    write_dng(chart(), tmp_path / "bare.dng")
    verdicts = json.loads(run(program("exiftool"), "-j", "-validate", "-warning", tmp_path))
    assert [verdict.get("Warning", verdict["Validate"]) for verdict in verdicts] == ["OK"] * 5


@pytest.mark.parametrize("write", [write_raw, write_camera_raw])
def test_camera_lens_date_place_and_author_are_carried_over(tmp_path, program, write):
    source = write(tmp_path / ("in.dng" if write is write_raw else "in.tif"), noise((64, 96)) // 4)
    stated = {"LensModel": "AF 50mm", "FocalLength": 50, "Artist": "Zoë 写真", "Copyright": "CC0", "GPSAltitude": 12.5}
    stated |= {"DateTimeOriginal": "2020:01:02 03:04:05", "GPSLatitude": 48.25, "GPSLatitudeRef": "S"}
    run(program("exiftool"), "-n", *(f"-EXIF:{name}={value}" for name, value in stated.items()), source)
    camera = read(source)[1].camera
    write_dng(replace(chart(), camera=camera), tmp_path / "out.dng", preview=PREVIEW)
    (found,) = json.loads(run(program("exiftool"), "-j", "-n", "-EXIF:all", tmp_path / "out.dng"))
    assert {name: found.get(name) for name in stated} == stated
    assert (found["Model"], found["ExposureTime"], found["BaselineExposure"]) == (camera.model, 1 / 250, 3)


def test_a_real_maker_note_is_carried_over(tmp_path, program, shared):
    source = shared / "data/raw/rawtran_IMG_5952.CR2"
    write_dng(replace(chart(), camera=read(source)[1].camera), tmp_path / "out.dng")
    wanted = "-s3", "-Canon:LensType", "-Canon:CanonFirmwareVersion", "-Canon:WB_RGGBLevelsAsShot"
    found = run(program("exiftool"), *wanted, tmp_path / "out.dng")
    assert found == run(program("exiftool"), *wanted, source)
    assert "Firmware" in found


@pytest.mark.parametrize(
    ("origin", "size", "flags"), [((10, 3), (90, 68), []), ((0, 1), (120, 78), ["--crop", "10,2,90,68"])]
)
def test_corrections_move_with_the_crop_and_bad_pixel_lists_go(tmp_path, origin, size, flags):
    shape, crop = (80, 120), Box(3, 10, 71, 100)
    bad_pixels = 4, struct.pack(">2I", 0, 0)
    lens = warp((1, 0.1, -0.02, 0.01, 0.003, 0), (0.45, 0.55))
    lists = {"OpcodeList1": opcode_list(bad_pixels), "OpcodeList3": opcode_list(lens)}
    lists["OpcodeList2"] = opcode_list(bad_pixels, gain_map(0, 1, shape, [[1, 2], [3, 4]]))
    source = write_raw(tmp_path / "in.dng", noise(shape), DefaultCropOrigin=origin, DefaultCropSize=size, **lists)
    assert command("merge", source, "-o", tmp_path / "out.dng", *flags).exit_code == 0
    with tifffile.TiffFile(tmp_path / "out.dng") as tiff:
        tags = {tag.name: tag.value for tag in tiff.pages.first.pages[0].tags}
    assert not {"OpcodeList1", "ActiveArea", "DefaultCropOrigin", "DefaultCropSize"} & set(tags)

    (shading,) = opcodes.parse(tags["OpcodeList2"])
    *area, _, _, _, _, _, _, step_y, step_x, origin_y, origin_x = struct.unpack_from(">10I4d", shading.parameters)
    assert area == [1, 1, 68, 90]
    assert np.multiply((origin_y, origin_x, step_y, step_x), crop.shape * 2) == pytest.approx((-3, -10, 80, 120))

    def displacement(parameters, box, x, y):
        *k, across, down = struct.unpack(">8d", parameters[4:])
        centre = np.array([box.left + across * box.shape[1], box.top + down * box.shape[0]])
        unit = max(np.hypot(*(centre - (x, y))) for x in (box.left, box.right) for y in (box.top, box.bottom))
        dx, dy = ((x, y) - centre) / unit
        radial = np.polyval(k[3::-1], dx**2 + dy**2) - 1
        return unit * (dx * radial + 2 * k[4] * dx * dy), unit * (dy * radial + k[4] * (dx**2 + 3 * dy**2))

    (moved,) = opcodes.parse(tags["OpcodeList3"])
    assert displacement(moved.parameters, crop, 95, 5) == pytest.approx(displacement(lens[1], Box.of(shape), 95, 5))
    assert base64.b64decode(open_merged(tmp_path / "out.dng").camera.tags["OpcodeList3"]) == tags["OpcodeList3"]


@pytest.mark.parametrize("stored", ["out.dng", "out.zarr"])
def test_a_dark_frame_is_dark_and_neutral_when_merged_and_when_rendered_again(tmp_path, stored):
    frame = write_raw(tmp_path / "in.dng", np.random.default_rng(0).normal(513.5, 9, (128, 128)).astype(np.uint16))
    assert command("merge", frame, "-o", tmp_path / stored, "-o", tmp_path / "first.png").exit_code == 0
    assert command("render", tmp_path / stored, "-o", tmp_path / "again.png").exit_code == 0
    first, again = (imagecodecs.imread(tmp_path / name).astype(int) for name in ("first.png", "again.png"))
    assert first.mean() < 20
    assert np.percentile(np.ptp(first, axis=2), 99) < 10
    assert np.abs(again - first).max() <= 1


def merged_tags(tmp_path, order="<", **tags):
    """Those of the main and of the raw directory, after a default crop and a --crop that leave Box(3, 10, 71, 100)."""
    crop = {"DefaultCropOrigin": (4, 1), "DefaultCropSize": (110, 74)}
    source = write_raw(tmp_path / "in.dng", noise((80, 120)), storage={"byteorder": order}, **crop, **tags)
    assert command("merge", source, "-o", tmp_path / "out.dng", "--crop", "6,2,90,68").exit_code == 0
    with tifffile.TiffFile(tmp_path / "out.dng") as tiff:
        return [{tag.name: tag.value for tag in page.tags} for page in (tiff.pages.first, tiff.pages.first.pages[0])]


def test_a_correction_whose_centre_is_cropped_off_is_left_out(tmp_path):
    inside, outside = (warp((1, 0.1, 0, 0, 0, 0), (across, 0.5)) for across in (0.5, 0.9))
    _, raw = merged_tags(tmp_path, OpcodeList2=opcode_list(outside), OpcodeList3=opcode_list(outside, inside))
    assert "OpcodeList2" not in raw
    assert len(list(opcodes.parse(raw["OpcodeList3"]))) == 1


def test_the_second_kind_of_warp_moves_with_the_crop(tmp_path):
    def displacement(parameters, box, x, y):
        *radial, _, _, least, greatest, across, down, reciprocal = struct.unpack(">21dI", parameters[4:])
        centre = np.array([box.left + across * box.shape[1], box.top + down * box.shape[0]])
        unit = max(np.hypot(*(centre - (x, y))) for x in (box.left, box.right) for y in (box.top, box.bottom))
        assert (reciprocal, 0 <= least < greatest <= 1) == (1, True)
        radius = np.clip(np.hypot(*((x, y) - centre)) / unit, least, greatest)
        return centre + ((x, y) - centre) / np.polyval(radial[::-1], radius)

    lens = struct.pack(">I21dI", 1, 1, *np.linspace(0.1, -0.1, 14), 0, 0, 0.2, 1, 0.45, 0.55, 1)
    main, raw = merged_tags(tmp_path, OpcodeList3=opcode_list((14, lens)))
    (moved,) = opcodes.parse(raw["OpcodeList3"])
    for point in ((95, 5), (56, 46)):
        expected = displacement(lens, Box(0, 0, 80, 120), *point)
        assert displacement(moved.parameters, Box(3, 10, 71, 100), *point) == pytest.approx(expected)
    assert main["DNGVersion"] == bytes((1, 6, 0, 0))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("version", [1, 2])
def test_a_phones_gain_table_is_carried(tmp_path, order, version):
    name, form, more = (
        ("ProfileGainTableMap", "f4", ()) if version == 1 else ("ProfileGainTableMap2", "u2", (1, 1, 1, 4))
    )
    header, gains = "2I4dI5f" + "I3f" * bool(more), np.arange(40 * 30 * 257) % 999  # more than other tags may hold
    table = struct.pack(order + header, 40, 30, 0.1, 0.2, 0, 0, 257, 0, 0, 0, 0, 1, *more)
    main, raw = merged_tags(tmp_path, order, **{name: table + gains.astype(order + form).tobytes()})
    carried = (raw if version == 1 else main)[name]
    fields = struct.unpack_from("<" + header, carried)
    assert np.multiply(fields[2:6], (68, 90) * 2) == pytest.approx((8, 24, -3, -10))
    assert fields[:2] + fields[6:] == (40, 30, 257, 0, 0, 0, 0, 1, *more)
    np.testing.assert_array_equal(np.frombuffer(carried[len(table) :], "<" + form), gains)
    assert main["DNGVersion"] == bytes((1, 5 + version, 0, 0))
