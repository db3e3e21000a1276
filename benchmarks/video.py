"""What a video frame costs against a still, and whether memory and scratch disk grow with the clip.

python benchmarks/video.py [--only speed|length] [--size 1920x1080] [--still 6000x4000] [--lengths 100 1000]
python benchmarks/video.py --against OTHER/bin/tilehdr [--clip FOLDER]

Whole commands are measured, from process start to exit. Exits with 1 if a target is missed.
"""

import argparse
import shutil
import sys
import tempfile
from contextlib import suppress
from math import prod
from pathlib import Path
from statistics import median

from processes import TILEHDR, run, run_program, verdict

from tilehdr.simulate.files import write_dngs
from tilehdr.simulate.shoot import Shoot

MOTION = {"shake": 2.0, "roll": 0.02, "speed": 7.0}  # the same for clips and stills
SMALL = (180, 320)
LOOP = 50  # frames that a long clip repeats, forwards and backwards


def shape_of(text):
    width, height = map(int, text.split("x"))
    return height, width


def speed(options, folder):
    """Seconds a megapixel, to DNG. A still of a frame's size pays for starting the process; a large one hardly."""
    write_dngs(Shoot(options.size, evs=(0, 3), frames=options.frames, **MOTION), folder / "clip")
    video = ("video", folder / "clip", "-o", folder / "out" / "%04d.dng", "--window", 3, "--overwrite")
    run(*video, "--frames", "0:2")  # compiles
    cost = run(*video).seconds / (options.frames * prod(options.size) / 1e6)
    print(f"video, {options.size[1]} × {options.size[0]}: {cost:.3f} s a megapixel")
    rows = []
    for shape in (options.size, options.still):
        frames = write_dngs(Shoot(shape, **MOTION), folder / f"still-{shape[0]}")
        still = run("merge", *frames, "-o", folder / "still.dng", "--overwrite").seconds / (prod(shape) / 1e6)
        print(f"still, {shape[1]} × {shape[0]}: {still:.3f} s a megapixel")
        rows.append((f"video's cost a megapixel over a {shape[1]} × {shape[0]} still's", cost / still, "≤", 1))
    return rows


def against(options, folder):
    """RAW frames of two exposures to H.264, by this tilehdr and another in turn."""
    clip = options.clip or folder / "clip"
    if not options.clip:
        write_dngs(Shoot(options.size, evs=(0, 3), frames=options.frames, **MOTION), clip)
    video = ("video", clip, "-o", folder / "out.mp4", "--overwrite", "--quiet")
    commands = [(*program, *video) for program in (TILEHDR, [options.against])]
    for command in commands:
        run_program([*command, "--frames", "0:4"])  # compiles
    rounds = [[run_program(command).seconds for command in commands] for _ in range(options.rounds)]
    own, other = map(median, zip(*rounds, strict=True))
    print(f"to H.264: {own:.1f} s, and {other:.1f} s by {options.against}")
    return [("speed to H.264 over the other tilehdr's", other / own, "≥", 2.5)]


def length(options, folder):
    """Peak memory, with a movie and DNGs written together. Scratch is the work store, with the movie's runs."""
    loop = write_dngs(Shoot(SMALL, evs=(0, 3), frames=min(LOOP, max(options.lengths)), **MOTION), folder / "loop")
    loop += loop[-2:0:-1]
    peaks = []
    for count in options.lengths:
        clip, out = folder / f"clip-{count}", folder / f"out-{count}"
        clip.mkdir()
        for index in range(count):
            shutil.copy(loop[index % len(loop)], clip / f"{index}.dng")
        scratch = [0]
        outputs = ("-o", out / "clip.mp4", "-o", out / "frames" / "%04d.dng")
        done = run("video", clip, *outputs, each_second=lambda out=out, sizes=scratch: sizes.append(scratch_in(out)))
        movie = (out / "clip.mp4").stat().st_size
        print(
            f"{count} frames: {done.peak / 1e6:.0f} MB of memory, {max(scratch) / 1e3:.0f} kB of scratch "
            f"for a movie of {movie / 1e3:.0f} kB"
        )
        peaks.append(done.peak)
    return [("peak memory at {1} frames over that at {0}".format(*options.lengths), peaks[1] / peaks[0], "≤", 1.1)]


def scratch_in(folder):
    with suppress(OSError):  # files come and go
        files = (file for file in folder.glob("*.work/**/*") if file.is_file())
        return sum(file.stat().st_size for file in files)
    return 0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=("speed", "length"))
    parser.add_argument("--size", type=shape_of, default="1920x1080")
    parser.add_argument("--frames", type=int, default=48)
    parser.add_argument("--still", type=shape_of, default="6000x4000")
    parser.add_argument("--lengths", type=int, nargs=2, default=(100, 1000))
    parser.add_argument("--against", help="another tilehdr executable; only the two are compared")
    parser.add_argument("--clip", type=Path, help="frames to compare them on, in place of simulated ones")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        measures = [measure for measure in (speed, length) if options.only in (None, measure.__name__)]
        measures = [against] if options.against else measures
        return verdict([row for measure in measures for row in measure(options, Path(folder))])


if __name__ == "__main__":
    sys.exit(main())
