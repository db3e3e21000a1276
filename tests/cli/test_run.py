import json

import pytest

from tests.support.jobs import Bracket, command, command_json


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    Bracket((folder := tmp_path_factory.mktemp("job")) / "raw files", (66, 100))
    return folder


def job(folder, text, encoding="utf-8"):
    (folder / "job.toml").write_text(text, encoding)
    return folder / "job.toml"


def test_a_job_file_does_what_its_flags_do(folder):
    text = 'Frames = "raw files\\frame_*.dng"\noutput = "a.dng"\n[merging]\ncrop = [2, 4, 60, 40]\nalign = false\n'
    command_json("run", job(folder, text + "Keep-Hot-Pixels = true\nstrength = 2", "utf-16"))
    flags = ("--crop", "2,4,60,40", "--no-align", "--keep-hot-pixels", "--strength", 2)
    command_json("merge", folder / "raw files/*.dng", "-o", folder / "b.dng", *flags)
    assert (folder / "a.dng").read_bytes() == (folder / "b.dng").read_bytes()


def test_flags_override_the_file(folder):
    text = 'version = "1"\nframes = "raw files/*.dng"\noutputs = ["c.dng"]\nreference = 0'
    assert command_json("run", job(folder, text), "--reference", 2)["reference"] == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("strenght = 2", "Did you mean 'strength'"),
        ("version = 2", "has version 2"),
        ('command = "part"', "command cannot be 'part'"),
        ('wrap = "no"', "true or false"),
        ('preset = "quick"', "preset cannot be 'quick'"),
        ("crop = []", "crop is empty"),
        ('output = "a.dng"', "names no input"),
        ('frames = "a.dng"', "names no output"),
        ("[a]\nstrength = 1\n[b]\nStrength = 2", "Strength is given twice"),
        ("frames = ", "not valid TOML"),
    ],
)
def test_a_bad_job_file_is_named_with_the_remedy(folder, text, message):
    result = command("run", job(folder, text), "--json")
    assert result.exit_code == 2 and "job.toml" in result.stderr and message in result.stderr
    assert message in json.loads(result.stdout)["error"]


def test_a_flag_in_front_of_the_file_is_explained(folder):
    assert "The job file comes first" in command("run", "--overwrite", job(folder, "")).stderr
