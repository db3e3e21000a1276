import pytest

from tilehdr.errors import InputError
from tilehdr.formats.text import match_key, read_toml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_job_files_from_windows(tmp_path, encoding):
    lines = [
        r"""frames = ["C:\new\tür.dng", 'C:\raw\b.dng', "C:\\raw\\c.dng", "\\nas\raw\d.dng"]  # "C:\x""",
        "ev\xa0=\xa01",
        r'work = "D:\scratch\"',
        r'title = "a \"b\" \u00fc"',
    ]
    (tmp_path / "job.toml").write_bytes("\r\n".join(lines).encode(encoding))
    assert read_toml(tmp_path / "job.toml") == {
        "frames": [r"C:\new\tür.dng", r"C:\raw\b.dng", r"C:\raw\c.dng", r"\\nas\raw\d.dng"],
        "ev": 1,
        "work": "D:\\scratch\\",
        "title": 'a "b" ü',
    }


@pytest.mark.parametrize(
    ("content", "message"), [(b"a = 1\nb = 2GB", "line 2"), (b'a = 1\nb = "\xfc"', "line 2: the text is not Unicode")]
)
def test_a_broken_job_file_names_the_line(tmp_path, content, message):
    (tmp_path / "job.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"job.toml.*{message}"):
        read_toml(tmp_path / "job.toml")


def test_keys_match_in_any_spelling_or_get_a_suggestion():
    assert match_key("Work-Dir", ["work_dir", "workers"], "job.toml") == "work_dir"
    with pytest.raises(InputError, match=r"job\.toml: unknown key 'wrokers'\. Did you mean 'workers'"):
        match_key("wrokers", ["work_dir", "workers"], "job.toml")
