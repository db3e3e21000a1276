"""Stitch the EXR positions that card.toml makes into one linear panorama, with Hugin's tools and enblend.

python stitch.py positions panorama.exr --fov 65
"""

import argparse
import subprocess
import tempfile
from pathlib import Path


def stitch(positions: list[Path], output: Path, fov: float) -> None:
    with tempfile.TemporaryDirectory(dir=output.parent) as work:

        def run(*command: object) -> None:
            subprocess.run([str(word) for word in command], cwd=work, check=True)

        run("pto_gen", "--projection=0", f"--fov={fov}", "-o", "pano.pto", *positions)
        run("cpfind", "--multirow", "-o", "pano.pto", "pano.pto")
        # Geometry only: the positions already agree in brightness and colour, so Hugin must not correct either.
        run("pto_var", "--set=Eev=0,Er=1,Eb=1", "-o", "pano.pto", "pano.pto")
        run("autooptimiser", "-p", "-s", "-o", "pano.pto", "pano.pto")
        run(
            "pano_modify",
            "--center",
            "--fov=AUTO",
            "--canvas=AUTO",
            "--output-exposure=0",
            "-o",
            "pano.pto",
            "pano.pto",
        )
        run("nona", "-r", "hdr", "-m", "EXR_m", "-o", "layer", "pano.pto")
        run("enblend", "-o", output, *sorted(Path(work).glob("layer????.exr")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("positions", type=Path, help="the folder of merged positions")
    parser.add_argument("output", type=Path, help="an .exr file")
    parser.add_argument("--fov", type=float, required=True, help="degrees across the width of one position")
    arguments = parser.parse_args()
    stitch(sorted(arguments.positions.resolve().rglob("*_hdr.exr")), arguments.output.resolve(), arguments.fov)
