import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from PIL.TiffImagePlugin import IFDRational

from tests.support.pictures import codes, exif_of, hlg, pq, srgb, write_heif, write_jpeg, write_png
from tests.support.raw_files import frames_of, read, write_raw
from tilehdr.develop.colour import SPACES
from tilehdr.errors import InputError
from tilehdr.readers import heif
from tilehdr.writers.icc import icc_profile

RAMP = np.tile(np.linspace(0, 1, 256)[:, None], (64, 1, 3))
COLOURS = np.array([(0.5, 0.1, 0.08), (0.1, 0.45, 0.12), (0.08, 0.12, 0.55), (0.3, 0.3, 0.3)])
PATCHES = COLOURS[None].repeat(64, axis=0).repeat(32, axis=1)
ADOBE_TO_XYZ = np.array([[0.57667, 0.18556, 0.18823], [0.29734, 0.62736, 0.07529], [0.02703, 0.07069, 0.99134]])


def pillow(form, **options):
    return lambda path, values: Image.fromarray(codes(values)).save(path, form, **options)


def avif(bits, **options):
    def write(path, values):
        path.write_bytes(imagecodecs.avif_encode(codes(values, bits), 95, speed=10, bitspersample=bits, **options))

    return write


WRITERS = {
    "JPEG": write_jpeg,
    "progressive JPEG": pillow("JPEG", progressive=True, quality=95),
    "PNG": write_png,
    "PNG of 16 bits": lambda path, values: write_png(path, values, 16, sRGB=b"\0"),
    "BMP": pillow("BMP"),
    "HEIF": write_heif,
    "HEIF of 10 bits": lambda path, values: write_heif(path, values, 10),
    "AVIF": avif(8),
    "AVIF of 10 bits": avif(10),
}


def light_in(path, **options):
    image, frame = read(path, **options)
    return image / frame.white[0], frame


@pytest.mark.parametrize("grey", [False, True])
@pytest.mark.parametrize("kind", WRITERS)
def test_each_kind_gives_linear_light(tmp_path, kind, grey):
    light = (PATCHES[..., 1] if grey else PATCHES)[:63, :127]
    WRITERS[kind](tmp_path / "a", srgb(light))
    image, frame = light_in(tmp_path / "a")
    assert (frame.layout.colours, image.shape) == ("Y" if grey else "RGB", light.shape)
    np.testing.assert_allclose(image[32, 16::32], light[32, 16::32], rtol=0.04)


@pytest.mark.parametrize(("curve", "number", "scale", "white"), [(pq, 16, 0.1, 0.0203), (hlg, 18, 1, 0.265)])
@pytest.mark.parametrize("kind", ["HEIF", "AVIF", "PNG"])
def test_pq_and_hlg_are_linear_from_all_their_bits(tmp_path, kind, curve, number, scale, white):
    light, path = np.tile(np.geomspace(0.01, 0.7, 1024)[:, None], (64, 1, 3)), tmp_path / "a"
    if kind == "HEIF":
        write_heif(path, curve(light), 10, quality=-1, color_primaries=9, transfer_characteristics=number)
    elif kind == "AVIF":
        avif(10, primaries=9, transfer=number)(path, curve(light))
    else:
        write_png(path, curve(light), 16, cICP=bytes([9, number, 0, 1]))
    image, frame = light_in(path)
    np.testing.assert_allclose(image[32], scale * light[32], rtol=0.015)
    assert len(np.unique(image[32, :, 1])) > 300
    assert 2**frame.camera.baseline_exposure == pytest.approx(1 / white, rel=0.01)  # White paper is shown as white.


@pytest.mark.parametrize("full", [0, 1])
def test_the_range_is_the_streams_where_the_container_disagrees(tmp_path, full):
    path = write_heif(tmp_path / "a", RAMP, 10, color_primaries=1, transfer_characteristics=13, full_range_flag=full)
    right, data = light_in(path)[0], bytearray(path.read_bytes())
    data[data.index(b"nclx") + 10] ^= 0x80
    path.write_bytes(data)
    np.testing.assert_array_equal(light_in(path)[0], right)
    np.testing.assert_allclose(srgb(right[32, [2, 8, 234]]), RAMP[32, [2, 8, 234]], atol=0.01)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["JPEG", "HEIF", "AVIF"])
def test_a_picture_is_turned_once(tmp_path, kind, orientation):
    """The encoders of HEIF and AVIF put EXIF's orientation into the container too."""
    stored, path, exif = (
        np.kron([[0.1, 0.3, 0.3], [0.5, 0.7, 0.7]], np.ones((33, 33))),
        tmp_path / "a",
        exif_of(0.01, {274: orientation}),
    )
    stored = np.dstack([stored] * 3)
    write_heif(path, stored, exif=exif) if kind == "HEIF" else pillow(kind, exif=exif, speed=10)(path, stored)
    image, frame = light_in(path)
    assert (frame.camera.orientation, frame.seconds, frame.shape) == (orientation, 0.01, (66, 99))
    np.testing.assert_allclose(srgb(image[16::33, 16::33]), stored[16::33, 16::33], atol=0.02)
    assert kind != "HEIF" or orientation == 1 or b"irot" in path.read_bytes() or b"imir" in path.read_bytes()


def in_space(to_xyz):
    return PATCHES @ (np.linalg.inv(to_xyz) @ SPACES["srgb"].to_xyz).T


P3, ADOBE = srgb(in_space(SPACES["p3"].to_xyz)), in_space(ADOBE_TO_XYZ) ** (1 / 2.2)
ADOBE_XY = np.array([0.3127, 0.329, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06])
COLOUR_STATEMENTS = {
    "a profile in JPEG": lambda path: write_jpeg(path, P3, icc_profile=icc_profile("p3")),
    "a profile in two segments": lambda path: write_jpeg(path, P3, icc_profile=icc_profile("p3") + bytes(70_000)),
    "a profile in PNG": lambda path: write_png(path, P3, iCCP=b"P3\0\0" + zlib.compress(icc_profile("p3"))),
    "a profile in HEIF": lambda path: write_heif(path, P3, icc_profile=icc_profile("p3")),
    "code points in HEIF": lambda path: write_heif(path, P3, color_primaries=12, transfer_characteristics=13),
    "code points in AVIF": lambda path: avif(10, primaries=12, transfer=13)(path, P3),
    "Adobe RGB in EXIF": lambda path: write_jpeg(
        path, ADOBE, exif=exif_of(1, settings={40961: 65535, 40965: {1: "R03"}})
    ),
    "gAMA and cHRM": lambda path: write_png(
        path, ADOBE, gAMA=struct.pack(">I", 45455), cHRM=(ADOBE_XY * 1e5).astype(">u4").tobytes()
    ),
}


@pytest.mark.parametrize("statement", COLOUR_STATEMENTS)
def test_a_wide_gamut_gives_the_colours_that_srgb_does(tmp_path, statement):
    COLOUR_STATEMENTS[statement](tmp_path / "a")
    image, frame = light_in(tmp_path / "a")
    to_srgb = np.linalg.inv(frame.camera.xyz_to_camera @ SPACES["srgb"].to_xyz)
    np.testing.assert_allclose(image[32, 16::32] @ to_srgb.T, COLOURS, atol=0.012)


XMP = b'<rdf:Description exif:ExposureTime="1/250"><exif:FNumber>80/10</exif:FNumber></rdf:Description>'
HEX = b"Raw profile type exif\0\0" + zlib.compress(b"\nexif\n 99\n" + exif_of(0.004).hex("\n", 36).encode())
APEX = {37377: IFDRational(79658, 10000), 37378: IFDRational(6)}
EXPOSURE_STATEMENTS = {
    "APEX": lambda path: write_jpeg(path, PATCHES, exif=exif_of(settings=APEX)),
    "XMP in JPEG": lambda path: write_jpeg(path, PATCHES, xmp=XMP),
    "XMP in PNG": lambda path: write_png(path, PATCHES, iTXt=b"XML:com.adobe.xmp\0\0\0\0\0" + XMP),
    "XMP in HEIF": lambda path: write_heif(path, PATCHES, xmp=XMP),
    "XMP in TIFF": lambda path: tifffile.imwrite(path, codes(PATCHES), extratags=[(700, 1, len(XMP), XMP)]),
    "eXIf after the pixels": lambda path: write_png(path, PATCHES, eXIf=exif_of(0.004)[6:]),
    "EXIF as text in PNG": lambda path: write_png(path, PATCHES, zTXt=HEX),
}


@pytest.mark.parametrize("statement", EXPOSURE_STATEMENTS)
def test_the_exposure_is_read_wherever_it_stands(tmp_path, statement):
    EXPOSURE_STATEMENTS[statement](tmp_path / "a")
    (frame,) = frames_of(tmp_path / "a")
    assert (frame.seconds, frame.f_number) == pytest.approx((0.004, 8), rel=1e-3)


def test_the_compensation_stands_in_for_missing_times(tmp_path):
    paths = [
        write_jpeg(
            tmp_path / f"{stops}.jpg", srgb(PATCHES * 2.0**stops), exif=exif_of(settings={37380: IFDRational(stops)})
        )
        for stops in (0, -2)
    ]
    first, second = frames_of(paths)
    assert first.seconds / second.seconds == 4


def test_transparent_pixels_have_no_data(tmp_path):
    alpha = np.tile(np.arange(128) >= 64, (64, 1))
    for name, write in ("a.png", write_png), ("a.avif", avif(8)):
        write(tmp_path / name, np.dstack([PATCHES, alpha]))
        np.testing.assert_array_equal(np.isfinite(read(tmp_path / name)[0][..., 0]), alpha)


@pytest.mark.parametrize("kind", ["BMP", "PNG", "palette"])
def test_a_mosaic_of_eight_bits_is_read_with_its_pattern(tmp_path, kind):
    mosaic = np.tile(np.uint8([[60, 120], [120, 30]]), (32, 32))
    image = Image.fromarray(mosaic)
    (image.convert("P") if kind == "palette" else image).save(tmp_path / "a", "BMP" if kind == "BMP" else "PNG")
    pixels, frame = read(tmp_path / "a", pattern="RGGB")
    assert frame.layout.colours == "RGGB" and np.array_equal(pixels, mosaic)
    with pytest.raises(InputError, match="--pattern"):
        frames_of(tmp_path / "a")


@pytest.mark.parametrize(("bits", "white"), [(8, None), (12, None), (12, 4095), (16, None)])
def test_gamma_decodes_a_mosaic_over_its_own_range(tmp_path, bits, white):
    write_png(tmp_path / "a", codes(srgb(RAMP[..., 0]), bits) / (255 if bits == 8 else 65535), 8 if bits == 8 else 16)
    image, frame = light_in(tmp_path / "a", pattern="RGGB", gamma="srgb", white=white)
    assert frame.white[0] == 2**bits - 1
    np.testing.assert_allclose(image, RAMP[..., 0], atol=0.005)


NOISE = np.random.default_rng(0).random((64, 96, 3))


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("share", [0.02, 0.6, 0.99])
def test_a_cut_off_picture_is_refused_by_name(tmp_path, kind, share, capfd):
    WRITERS[kind](path := tmp_path / "cut", NOISE)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="cut: the file is damaged or incomplete"):
        read(path)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
def test_a_hole_in_the_pixels_is_refused(tmp_path, kind):
    data = WRITERS[kind](path := tmp_path / "holed", NOISE).read_bytes()
    path.write_bytes(data[:3000] + bytes(2000) + data[5000:])
    with pytest.raises(InputError, match="holed: the file is damaged"):
        read(path)


def test_what_sound_jpegs_may_carry_is_no_damage(tmp_path):
    data = write_jpeg(path := tmp_path / "a", NOISE).read_bytes()
    right, tables = read(path)[0], data.index(b"\xff\xdb")
    for sound in data + b"ftypmp42" * 99, data[:tables] + b"\0\0" + data[tables:], data.replace(b"MM\0*", b"junk"):
        path.write_bytes(sound)
        np.testing.assert_array_equal(read(path)[0], right)


@pytest.mark.parametrize(
    ("kind", "mark", "skip", "form"),
    [
        ("JPEG", b"\xff\xc0", 5, ">HH"),
        ("PNG", b"IHDR", 4, ">II"),
        ("BMP", b"BM", 18, "<II"),
        ("HEIF", b"ispe", 8, ">II"),
        ("AVIF", b"ispe", 8, ">II"),
    ],
)
@pytest.mark.parametrize("side", [30_000, 65_000])
def test_a_huge_claim_is_refused_from_the_header(tmp_path, kind, mark, skip, form, side):
    WRITERS[kind](path := tmp_path / "huge", PATCHES)
    data = bytearray(path.read_bytes())
    struct.pack_into(form, data, data.index(mark) + skip, side, side)
    path.write_bytes(data)
    with pytest.raises(InputError, match=rf"huge: .*header claims {side}×{side}"):
        frames_of(path)


def test_heif_without_its_decoder_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr(heif, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r'a\.heic: .*pip install "\.\[heif\]"'):
        read(write_heif(tmp_path / "a.heic", PATCHES))


def test_pictures_are_not_merged_with_raw_files(tmp_path):
    raw = write_raw(tmp_path / "a.dng", np.full((64, 128, 3), 999, np.uint16), pattern="RGB")
    with pytest.raises(InputError, match=r"a\.jpg: is a developed picture, and other frames are RAW"):
        frames_of([raw, write_jpeg(tmp_path / "a.jpg", PATCHES)])


def test_frames_in_different_colour_spaces_get_a_warning(tmp_path):
    paths = [write_jpeg(tmp_path / "a", PATCHES, 1), write_jpeg(tmp_path / "b", P3, 2, icc_profile=icc_profile("p3"))]
    frames_of(paths, warnings := [])
    assert "b: is in another colour space than" in warnings[0]
