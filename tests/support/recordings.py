"""Movies and MLV files with known content. The MLV files are built from the format's description."""

import struct
from fractions import Fraction

import av
import imagecodecs
import numpy as np

SOUND_RATE = 48_000
MATRIX = (6722, -635, -963, -4287, 12460, 2028, -908, 2162, 5668)


def write_movie(path, pictures, codec="libx264", pixels="yuv420p", rate=24, times=None, sound=None, **more):
    """`times` are in milliseconds. `tags` are primaries, transfer, matrix and range; `prepare` gets the stream."""
    tags, options = more.get("tags", (1, 13, 1, 1)), more.get("options", {})
    if codec == "libx265":
        # With B-frames and under three pictures, x265 takes the times of decoding from uninitialised memory.
        reordering = ":bframes=0" if len(pictures) < 3 else ""
        options = {"x265-params": f"log-level=none:pools=1:keyint=8:min-keyint=8{reordering}"} | options
    with av.open(str(path), "w", options=more.get("container", {})) as movie:
        stream = movie.add_stream(codec, Fraction(rate), options)
        context = stream.codec_context
        context.height, context.width = pictures[0].shape[:2]
        context.pix_fmt, context.thread_count = pixels, 1
        context.color_primaries, context.color_trc, context.colorspace, context.color_range = tags
        context.time_base = 1 / Fraction(rate) if times is None else Fraction(1, 1000)
        more.get("prepare", id)(stream)
        track = None if sound is None else movie.add_stream(more.get("sound_codec", "aac"), SOUND_RATE, layout="mono")
        for index, picture in enumerate(pictures):
            frame = av.VideoFrame.from_ndarray(np.rint(picture.clip(0, 1) * 65535).astype(np.uint16), "rgb48le")
            matrix = {1: "ITU709", 6: "ITU601", 9: "BT2020"}[tags[2]]
            frame = frame.reformat(format=pixels, dst_colorspace=matrix, dst_color_range=tags[3], threads=1)
            frame.color_primaries, frame.color_trc, frame.colorspace, frame.color_range = tags
            frame.pts = index if times is None else times[index]
            movie.mux(stream.encode(frame))
        movie.mux(stream.encode(None))
        if track:
            frame = av.AudioFrame.from_ndarray(sound[None], "s16", "mono")
            frame.sample_rate, frame.pts = SOUND_RATE, 0
            movie.mux([*track.encode(frame), *track.encode(None)])
    return path


def panning_pictures(count):
    """The light of a pan, and its pictures at 0 and +3 EV in turn, through a camera's curve."""
    y, x = np.mgrid[:64, :128]
    scene = 2 ** (-9 + 8.5 * (0.5 + 0.3 * np.sin(x / 19) + 0.2 * np.cos(y / 11 + np.sin(x / 7))))
    lights = [scene[:, index : index + 96, None] * (1, 0.9, 0.8) for index in range(count)]
    exposed = [np.minimum(light * 8 ** (index % 2), 1) ** 0.6 for index, light in enumerate(lights)]
    return lights, [1.8 * each / (1 + 0.8 * each) for each in exposed]


def click(at, seconds):
    sound = np.zeros(round(seconds * SOUND_RATE), np.int16)
    sound[round(at * SOUND_RATE) :][:8] = 25_000
    return sound


def heard(path, track=0):
    """When a movie's click starts, and how long its sound is."""
    with av.open(str(path)) as movie:
        frames = list(movie.decode(audio=track))
    samples = np.abs(np.concatenate([each.to_ndarray()[0] for each in frames]).astype(float))
    start, rate = frames[0].time, frames[0].sample_rate
    return start + np.argmax(samples > samples.max() / 2) / rate, start + len(samples) / rate


def shown(path):
    """A movie's rate, its timecode, and the time of each frame."""
    with av.open(str(path)) as movie:
        stream = movie.streams.video[0]
        timecode = stream.metadata.get("timecode") or stream.metadata.get("TIMECODE")
        return stream.guessed_rate, timecode, [frame.time for frame in movie.decode(stream)]


def spoil(path, frame):
    """Overwrite the start of a frame's packet."""
    with av.open(str(path)) as movie:
        packets = sorted((each.pts, each.pos) for each in movie.demux(video=0) if each.size)
    with path.open("r+b") as file:
        file.seek(packets[frame][1])
        file.write(b"\xff" * 24)


def block(kind, time, content):
    return struct.pack("<4sIQ", kind, 16 + len(content), time) + content


def mlv_header(count=0, part=0, parts=0, guid=7, video_class=1, rate=(25_000, 1000)):
    return struct.pack("<4sI8sQHHIHHIIII", b"MLVI", 52, b"v2.0", guid, part, parts, 0, video_class, 0, count, 0, *rate)


def raw_info(shape, bits=14, black=512, white=16383):
    """The inner size is the sensor's, and not the frame's."""
    sizes = struct.pack("<2H9i", shape[1], shape[0], 1, 0, 1318, 2080, 3640, 0, bits, black, white)
    matrix = struct.pack("<18i", *(each for value in MATRIX for each in (value, 10_000)))
    return block(b"RAWI", 0, sizes + bytes(40) + struct.pack("<2i", 0x02010100, 21) + matrix + bytes(4))


def video_frame(number, raw, bits=14, lossless=False, time=None):
    if lossless:  # Cameras give the JPEG another shape than the frame's.
        data = imagecodecs.ljpeg_encode(raw.reshape(len(raw) // 2, -1), bitspersample=14)
    else:
        digits = (raw.reshape(-1, 1) >> np.arange(bits - 1, -1, -1) & 1).astype(np.uint8)
        data = np.packbits(digits).view(">u2").astype("<u2").tobytes()
    time = 1000 + 40_000 * number if time is None else time
    return block(b"VIDF", time, struct.pack("<I8xI", number, 12) + bytes(12) + bytes(data))


def exposure(time, microseconds, iso=100):
    return block(b"EXPO", time, struct.pack("<4IQ", 0, iso, iso, 0, microseconds))


def mlv_sound(samples):
    about = block(b"WAVI", 0, struct.pack("<HHIIHH", 1, 1, SOUND_RATE, 2 * SOUND_RATE, 2, 16))
    pieces = enumerate(np.array_split(samples.astype("<i2"), 3))
    return about + b"".join(
        block(b"AUDF", 1000 + number, struct.pack("<II", number, 4) + bytes(4) + piece.tobytes())
        for number, piece in pieces
    )
