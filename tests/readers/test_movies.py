import subprocess
from fractions import Fraction

import numpy as np
import pytest

from tests.support.recordings import spoil, write_movie
from tilehdr.errors import InputError
from tilehdr.formats.timing import later_timecode
from tilehdr.readers import inputs
from tilehdr.readers.movie import Movie
from tilehdr.readers.movie_index import index_movie

COLOURS = np.array([(0, 0, 0), (1, 1, 1), (0.8, 0.2, 0.1), (0.1, 0.7, 0.3), (0.2, 0.3, 0.9)])
BARS = np.tile(COLOURS.repeat(32, axis=0), (64, 1, 1))
OPEN_GOP = {"x264-params": "keyint=8:min-keyint=8:scenecut=0:open-gop=1:bframes=3:b-adapt=0"}


def counting(count):
    """Each frame has a white column at its number."""
    pictures = np.tile(np.random.default_rng(0).uniform(0.2, 0.4, (64, 96, 1)), (count, 1, 1, 3))
    for index, picture in enumerate(pictures):
        picture[:, 2 * index : 2 * index + 2] = 1
    return pictures


def opened(path, most_lost=None, warn=pytest.fail):
    return Movie(str(path), index_movie(str(path), warn)[0], most_lost)


def pixels(movie, index):
    return movie.read(index, pytest.fail).pixels


def numbers_in(movie):
    return [pixels(movie, index).mean(axis=(0, 2)).argmax() // 2 for index in range(len(movie))]


@pytest.mark.parametrize(
    ("codec", "layout", "tags", "encoding"),
    [
        ("libx264", "yuv420p", (1, 1, 1, 1), "bt709"),
        ("libx264", "yuv420p", (6, 13, 6, 2), "srgb"),
        ("libx264", "yuv422p10le", (9, 18, 9, 1), "hlg"),
        ("libx265", "yuv420p10le", (9, 16, 9, 1), "pq"),
        ("libx265", "yuv444p12le", (1, 2, 1, 2), "srgb"),
        ("prores_ks", "yuv422p10le", (1, 1, 1, 1), "bt709"),
        ("prores_ks", "yuva444p10le", (9, 16, 9, 1), "pq"),
    ],
)
def test_the_stated_matrix_range_and_curve_are_honoured(codec, layout, tags, encoding, tmp_path):
    options = {} if codec == "prores_ks" else {"crf": "4"}
    image = opened(write_movie(tmp_path / "a.mov", [BARS], codec, layout, tags=tags, options=options)).read(0, print)
    np.testing.assert_allclose(image.pixels[32, 16::32] / image.full_scale, COLOURS, atol=0.008)
    assert (image.encoding, image.full_scale) == (encoding, 255 if layout == "yuv420p" else 65535)
    assert image.frame.camera.xyz_to_camera[0][0] == pytest.approx({1: 3.24, 6: 3.51, 9: 1.72}[tags[0]], abs=0.01)


@pytest.mark.parametrize(("degrees", "mirrored", "orientation"), [(-90, 0, 6), (90, 0, 8), (180, 0, 3), (0, 1, 2)])
def test_rotation_and_the_shape_of_pixels_are_honoured(degrees, mirrored, orientation, tmp_path):
    def prepare(stream):
        stream.set_display_rotation(degrees, hflip=mirrored)
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    camera = opened(write_movie(tmp_path / "a.mp4", [BARS], prepare=prepare)).read(0, print).frame.camera
    assert (camera.orientation, camera.pixel_aspect) == (orientation, pytest.approx(4 / 3))


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.mp4", "libx264"), ("a.mkv", "libx264"), ("a.mts", "libx264"), ("a.mov", "libx265"), ("a.avi", "ffv1")],
)
def test_seeking_gives_the_pixels_of_reading_in_order(name, codec, tmp_path):
    path = write_movie(tmp_path / name, counting(40), codec, options=OPEN_GOP if codec == "libx264" else {})
    movie = opened(path)
    assert numbers_in(movie) == list(range(40))
    in_order = [pixels(movie, index) for index in range(40)]
    for index in np.random.default_rng(1).permutation(40):
        np.testing.assert_array_equal(pixels(movie, index), in_order[index])
    np.testing.assert_array_equal(pixels(opened(path), 31), in_order[31])


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_each_frame_is_taken_once_whatever_the_timestamps(name, tmp_path):
    times = [500, 540, 580, 585, 590, 900, 940, 980, 1020, 3000]
    path = write_movie(tmp_path / name, counting(10), times=times, options={"bf": "0"})
    assert numbers_in(opened(path)) == list(range(10))
    timing = index_movie(str(path), pytest.fail)[1]
    assert timing.rate == "25"
    np.testing.assert_allclose(timing.times, np.subtract(times, 500) / 1000, atol=1e-3)


def test_frames_that_an_edit_list_hides_are_not_taken(tmp_path, program):
    whole = write_movie(tmp_path / "a.mp4", counting(20), rate=25)
    subprocess.run([program("ffmpeg"), "-ss", "0.2", "-i", whole, "-c", "copy", tmp_path / "b.mp4"], check=True)
    assert numbers_in(opened(tmp_path / "b.mp4")) == list(range(5, 20))


def test_damage_names_its_frame_and_ends_at_the_next_key_frame(tmp_path):
    options = {"x264-params": "keyint=16:scenecut=0:bframes=0"}
    spoil(path := write_movie(tmp_path / "a.mp4", counting(20), options=options), 3)
    with pytest.raises(InputError, match=r"a.mp4\[3\].*frame 3 cannot be decoded"):
        pixels(opened(path), 3)
    with pytest.raises(InputError, match="frame 9 rests on frame 3"):
        pixels(opened(path), 9)
    assert pixels(opened(path), 16)[:, 32].min() > 200
    with pytest.raises(InputError, match="those up to 15 may show traces"):
        pixels(movie := opened(path, most_lost=12), 3)
    np.testing.assert_array_equal(pixels(movie, 9), pixels(opened(path, most_lost=12), 9))


@pytest.mark.parametrize("name", ["a.mov", "a.mkv"])
def test_a_cut_off_movie_gives_its_whole_frames(name, tmp_path):
    container = {"movflags": "faststart"} if name == "a.mov" else {}
    path = write_movie(tmp_path / name, counting(12), "prores_ks", "yuv422p10le", container=container)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 11 // 24])
    warnings = []
    assert numbers_in(opened(path, warn=warnings.append)) == list(range(5))
    assert warnings == [f"{path} is cut off. Its 5 whole frames are used."]


def test_a_movie_without_its_index_or_among_frames_is_refused(tmp_path):
    path = write_movie(tmp_path / "a.mp4", counting(4))
    with pytest.raises(InputError, match="Give it to `tilehdr video`"):
        inputs.describe(path, warn=print)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match=r"a\.mp4: the file is damaged or incomplete"):
        opened(path)


@pytest.mark.parametrize(
    ("start", "rate", "frames", "new_rate", "expected"),
    [
        ("23:59:59:24", "25", 2, "25", "00:00:00:01"),
        ("01:00:00:40", "48", 10, "24", "01:00:01:01"),
        ("00:00:59;29", "30000/1001", 1, "30000/1001", "00:01:00;02"),
        ("00:09:59;29", "30000/1001", 1, "30000/1001", "00:10:00;00"),
        ("00:00:00;00", "60000/1001", 215_784, "30000/1001", "01:00:00;00"),
        ("soon", "25", 1, "25", None),
    ],
)
def test_timecode_counts_on(start, rate, frames, new_rate, expected):
    assert later_timecode(start, Fraction(rate), frames, Fraction(new_rate)) == expected


@pytest.mark.parametrize("codec", ["mpeg2video -bf 2 -q:v 2", "libx264 -x264-params bframes=3:b-adapt=0:scenecut=0"])
def test_mxf_comes_in_order_whether_or_not_it_states_it_and_tells_when_it_is_cut_off(codec, tmp_path, program):
    """This FFmpeg writes the order of MPEG-2's frames into the index, and not that of H.264's."""
    source, path = write_movie(tmp_path / "a.mov", counting(30), rate=25), tmp_path / "a.mxf"
    subprocess.run(
        [program("ffmpeg"), "-v", "error", "-i", source, "-c:v", *codec.split(), "-g", "12", path], check=True
    )
    assert numbers_in(opened(path)) == list(range(30))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    warnings = []
    assert numbers_in(opened(path, warn=warnings.append))[:8] == list(range(8)) and "is cut off" in warnings[0]


def test_tags_need_not_be_unicode(tmp_path):
    path = write_movie(tmp_path / "a.mkv", counting(3), prepare=lambda stream: stream.metadata.update(title="cafe"))
    path.write_bytes(path.read_bytes().replace(b"cafe", b"caf\xe9"))
    assert numbers_in(opened(path)) == [0, 1, 2]
