import unicodedata
from pathlib import Path

import pytest

from tilehdr.errors import InputError
from tilehdr.formats import text
from tilehdr.readers.inputs import expand

NAMES = ["dünn 1.tif", "sub/b.tif"]
PLAIN = "file,exposure\ndünn 1.tif,0.004\nsub/b.tif,0.5\n"


@pytest.fixture
def entries(tmp_path):
    (tmp_path / "sub").mkdir()
    for name in NAMES:
        (tmp_path / name).write_bytes(b"II*\0")

    def read(content, encoding="utf-8", name="frames.csv", warn=pytest.fail):
        (tmp_path / name).write_bytes(content.encode(encoding))
        return expand(tmp_path / name, warn=warn)

    return read


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        *((PLAIN, encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        (PLAIN.replace("\n", "\r"), "utf-8"),
        (unicodedata.normalize("NFD", PLAIN), "utf-8"),
        ("sep=;\r\nFile;Exposure\r\ndünn 1.tif;0,004\r\nsub\\b.tif;0,5\r\n;\r\n", "utf-8-sig"),
        ("Files of the bridge,,\n,,\n, EXPOSURE (ms) , File name\n\n,4,dünn 1.tif\n,500, sub/b.tif \n", "utf-8"),
        ('"file"\t"Shutter speed"\n"dünn 1.tif"\t"1/250"\n# a remark\n.\\sub\\b.tif\t\'1/2', "utf-16"),
        ("file,exposure\nD:\\Fotos\\dünn 1.tif,4E-03\nsub/b.tif,.5,,\n\x1a", "utf-8"),
    ],
)
def test_lists_as_people_save_them(entries, tmp_path, content, encoding):
    found = entries(content, encoding)
    assert [Path(entry.source) for entry in found] == [tmp_path / name for name in NAMES]
    assert [entry.exposure.value for entry in found] == pytest.approx([0.004, 0.5])


def test_a_list_is_known_by_its_content(entries):
    assert len(entries(PLAIN, name="frames.txt")) == 2


def test_further_columns(entries):
    warnings = []
    content = "file,EV,ISO,Aperture,pattern,black,white,note\nsub/b.tif,2,ISO 1.600,f/5.6,gbrg,1 2 3 4,4095,nice"
    (entry,) = entries(content, warn=warnings.append)
    assert (entry.exposure, entry.iso, entry.f_number) == ((2, True), 1600, 5.6)
    assert (entry.pattern, entry.black, entry.white) == ("GBRG", (1, 2, 3, 4), (4095,))
    assert "'note' is not used" in warnings[0]


@pytest.mark.parametrize("cell", ["0", "undef", "NaN"])
def test_an_unknown_aperture(entries, cell):
    assert entries(f"file,FNumber\nsub/b.tif,{cell}")[0].f_number is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a.tif,0.004\n", "no column is headed 'file'"),
        ("file,exposure\n", "lists no frames"),
        ("file,exposre\na.tif,1\n", "Did you mean 'exposure'"),
        ("file,exposure\n\na.tif,0,004\n", "line 3: more cells"),
        ("file,exposure,\na.tif,1,5\n", "line 2: more cells"),
        ("title\nfile,exposure\na.tif,01-Apr\n", "line 3: '01-Apr' is not an exposure"),
        ('file,white\na.tif,"16,383"\n', "line 2: The white level '16,383' is ambiguous"),
        ("file,exposure\n,1\n", "line 2: no file"),
        ("file,seconds,ev\na.tif,1,1\n", "Keep one"),
    ],
)
def test_an_unclear_list_is_refused_with_its_line(entries, content, message):
    with pytest.raises(InputError, match=f"frames.csv.*{message}"):
        entries(content)


def test_a_list_has_a_limit(entries, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 20)
    with pytest.raises(InputError, match="the limit for a text file"):
        entries(PLAIN)


@pytest.mark.parametrize("space", [" ", "\xa0", "\u202f"])
def test_a_level_may_have_a_space_after_its_thousands(entries, space):
    (entry,) = entries(f"file;black;white\nsub/b.tif;64 640 64 640;16{space}383\n")
    assert (entry.black, entry.white) == ((64, 640, 64, 640), (16383,))
