"""Stitch the EXR positions that card.toml makes into one linear panorama, with Hugin's tools and enblend.

python stitch.py positions panorama.exr --fov 65
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = "pano.pto"
IN_PLACE = ("-o", PROJECT, PROJECT)


def stitch(positions: list[Path], output: Path, fov: float) -> None:
    with tempfile.TemporaryDirectory(dir=output.parent) as work:

        def run(program: str, *arguments: object, failure: str = "Its messages are above.") -> None:
            if not shutil.which(program):
                sys.exit(f"{program} is not on PATH. Install Hugin's tools and enblend.")
            if subprocess.run([program, *map(str, arguments)], cwd=work).returncode:
                sys.exit(f"{program} failed. {failure}")

        run("pto_gen", "--projection=0", f"--fov={fov}", "-o", PROJECT, *positions)
        run("cpfind", "--multirow", *IN_PLACE)
        run("checkpto", PROJECT, failure="Some positions share no detail with the others. Stitch them in Hugin.")
        # Geometry only: the positions already agree in brightness and colour, so Hugin must not correct either.
        run("pto_var", "--set=Eev=0,Er=1,Eb=1", *IN_PLACE)
        run("autooptimiser", "-p", "-s", *IN_PLACE)
        run("pano_modify", "--center", "--fov=AUTO", "--canvas=AUTO", "--output-exposure=0", *IN_PLACE)
        run("nona", "-r", "hdr", "-m", "EXR_m", "-o", "layer", PROJECT)
        draft = Path(work, output.name)
        run("enblend", "-o", draft, *sorted(Path(work).glob("layer????.exr")))
        draft.replace(output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("positions", type=Path, help="the folder of merged positions")
    parser.add_argument("output", type=Path, help="an .exr file")
    parser.add_argument("--fov", type=float, required=True, help="degrees across the width of one position")
    arguments = parser.parse_args()
    positions = sorted(arguments.positions.resolve().rglob("*_hdr.exr"))
    if not positions:
        parser.error(f"{arguments.positions} holds no *_hdr.exr. Make them with `tilehdr run card.toml`.")
    if arguments.output.exists():
        parser.error(f"{arguments.output} exists already. Delete it, or choose another name.")
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    stitch(positions, arguments.output.resolve(), arguments.fov)


if __name__ == "__main__":
    main()
