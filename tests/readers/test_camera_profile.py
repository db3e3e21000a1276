import struct

import numpy as np
import pytest

from tests.support.jobs import command
from tests.support.raw_files import noise, write_camera_raw, write_raw
from tilehdr.formats.ifd import Kind, pack_directory
from tilehdr.readers.dng import open_merged
from tilehdr.simulate.camera import CAMERA_FROM_XYZ


@pytest.fixture
def unknown(tmp_path):
    return write_camera_raw(tmp_path / "a.nef", noise((48, 64)), Model="NIKON Z99")


def write_dcp(path):
    tungsten = {50721: (Kind.SRATIONAL, np.eye(3)), 50778: (Kind.SHORT, 17)}
    daylight = {50722: (Kind.SRATIONAL, CAMERA_FROM_XYZ), 50779: (Kind.SHORT, 21)}
    path.write_bytes(b"IIRC" + struct.pack("<I", 8) + pack_directory(tungsten | daylight, 8))
    return path


def write_other_dng(path):
    return write_raw(path, noise((32, 32)), AnalogBalance=(2, 1, 3))  # which holds for that picture alone


def test_a_camera_without_a_matrix_gets_a_warning(tmp_path, unknown):
    said = " ".join(command("merge", unknown, "-o", tmp_path / "out.jpg").output.split())
    assert "no colour matrix is known for the NIKON Z99" in said
    assert "--camera-profile" in said


@pytest.mark.parametrize("write", [write_dcp, write_other_dng])
def test_a_profile_supplies_the_matrix(tmp_path, unknown, write):
    done = command("merge", unknown, "-o", tmp_path / "out.dng", "--camera-profile", write(tmp_path / "profile"))
    assert "colour matrix" not in done.output
    np.testing.assert_allclose(open_merged(tmp_path / "out.dng").camera.xyz_to_camera, CAMERA_FROM_XYZ, atol=1e-4)


@pytest.mark.parametrize(("job", "output"), [("batch", "out"), ("video", "out/%d.dng")])
def test_a_profile_overrules_libraws_table_in_every_job(tmp_path, job, output):
    (card := tmp_path / "card").mkdir()
    for index in range(2):
        write_camera_raw(card / f"{index}.nef", noise((48, 64)) // 4 * (1 + index), 0.01 * (1 + index))
    flags = ["--size", "2"] if job == "batch" else []
    done = command(job, card, "-o", tmp_path / output, "--camera-profile", write_dcp(tmp_path / "a.dcp"), *flags)
    assert done.exit_code == 0, done.output
    camera = open_merged(next((tmp_path / "out").glob("*.dng"))).camera
    np.testing.assert_allclose(camera.xyz_to_camera, CAMERA_FROM_XYZ, atol=1e-4)


@pytest.mark.parametrize("data", [None, b"", b"text", b"IIRC\x08\0\0\0", b"II*\0\xff\xff\xff\xff"])
def test_what_is_no_profile_is_refused_by_name(tmp_path, unknown, data):
    if data is not None:
        (tmp_path / "odd.dcp").write_bytes(data)
    done = command("merge", unknown, "-o", tmp_path / "out.dng", "--camera-profile", tmp_path / "odd.dcp")
    assert (done.exit_code, "odd.dcp" in done.output, (tmp_path / "out.dng").exists()) == (2, True, False)


def test_a_profile_is_never_replaced(tmp_path, unknown):
    before = (profile := write_other_dng(tmp_path / "profile.dng")).read_bytes()
    assert command("merge", unknown, "-o", profile, "--camera-profile", profile, "--overwrite").exit_code == 2
    assert profile.read_bytes() == before
