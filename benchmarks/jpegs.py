"""Three hand-held JPEGs to a float TIFF, against OpenCV's AlignMTB, CalibrateDebevec and MergeDebevec in the same run.

python benchmarks/jpegs.py [--scene SCENE.exr] [--size 6000x4000] [--runs 3]

Commands take turns, and medians are reported. Exits with 1 if a target is missed.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import imagecodecs
import numpy as np
from processes import TILEHDR, run_program, verdict
from speed import figures

from tilehdr.simulate.camera import Sensor
from tilehdr.simulate.scene import load_scene
from tilehdr.simulate.shoot import Shoot

OPENCV = """
import sys, cv2, numpy
output, seconds, *paths = sys.argv[1:]
images, times = [cv2.imread(path) for path in paths], numpy.float32(seconds.split(","))
cv2.createAlignMTB().process(images, images)
response = cv2.createCalibrateDebevec().process(images, times)
assert cv2.imwrite(output, cv2.createMergeDebevec().process(images, times, response))
"""


def write_jpegs(shoot: Shoot, folder: Path) -> list[Path]:
    """Through a curve with a toe and a shoulder, as a camera's has."""
    light = np.clip((np.arange(2**16) - 512) / (16383 - 512), 0, 1) ** 0.94
    codes = np.rint(255 * 1.2 * light / (light + 0.2)).astype(np.uint8)
    paths = [folder / f"{index}.jpg" for index in range(len(shoot.exposures))]
    for index, path in enumerate(paths):
        path.write_bytes(imagecodecs.jpeg8_encode(codes[shoot.raw(index)], 95, subsampling="422"))
    return paths


def compare(options: argparse.Namespace, folder: Path) -> int:
    width, height = map(int, options.size.split("x"))
    scene, sensor = load_scene(options.scene) if options.scene else None, Sensor.of("low", "RGB")
    shoot = Shoot((height, width), scene=scene, evs=(-2, 0, 2), sensor=sensor, shake=8, roll=0.05, speed=22)
    paths, seconds, output = write_jpegs(shoot, folder), ",".join(map(str, shoot.seconds)), folder / "merged.tif"
    merge = [*TILEHDR, "merge", *paths, "--exposures", seconds, "-o", output, "--depth", "float", "--overwrite"]
    merge += ["--memory", "2GB", "--workers", 2, "--json"]
    commands = {
        "OpenCV": [sys.executable, "-c", OPENCV, output, seconds, *paths],
        "balanced": merge,
        "fast": [*merge, "--preset", "fast"],
    }
    run_program(merge)  # compiles the kernels
    rounds = [{name: run_program(words) for name, words in commands.items()} for _ in range(options.runs)]
    table = {name: figures([each[name] for each in rounds], staged=name != "OpenCV") for name in commands}

    print(f"| command | {' | '.join(table['balanced'])} |\n{'|---' * 9}|")
    for name, row in table.items():
        print(f"| {name} | {' | '.join(f'{figure:.2f}' for figure in row.values())} |")
    return verdict(
        [
            ("balanced ÷ OpenCV", table["balanced"]["seconds"] / table["OpenCV"]["seconds"], "≤", 2),
            ("peak memory, GB", table["balanced"]["peak GB"], "≤", 2),
        ]
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scene", type=Path, help="an EXR scene, in place of the demo's")
    parser.add_argument("--size", default="6000x4000")
    parser.add_argument("--runs", type=int, default=3)
    with tempfile.TemporaryDirectory() as folder:
        return compare(parser.parse_args(), Path(folder))


if __name__ == "__main__":
    sys.exit(main())
