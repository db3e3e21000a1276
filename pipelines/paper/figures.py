"""Repeat the experiments of the paper's section 4, and save each as crops side by side.

python figures.py pictures                     # on the demo scene
python figures.py pictures --scene Desk.exr --detail 0.68 0.36 --highlight 0.38 0.62
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import tilehdr
from tilehdr.readers.dng import open_merged
from tilehdr.simulate.files import write_dngs
from tilehdr.simulate.scene import load_scene
from tilehdr.simulate.sheet import arrange, captioned, develop_alike, lone_frame, magnified, save_sheet
from tilehdr.simulate.shoot import Shoot

DEFAULT = {"wpca (the default)": {}}
# Unaligned, so that the weights alone must keep the ghosts out.
GHOSTS = {
    "barycentre, no w_sim": {"method": "barycentre", "similarity": False, "align": False},
    "barycentre": {"method": "barycentre", "align": False},
    "paper": {"method": "paper", "align": False},
}
COMPONENTS = {
    "classic": {"method": "classic"},
    "barycentre": {"method": "barycentre"},
    "paper, 3 components": {"method": "paper", "components": 3},
    "paper": {"method": "paper"},
}
HIGHLIGHTS = {
    "classic": {"method": "classic"},
    "paper, not filled": {"method": "paper", "fill_clipped": False},
    "paper": {"method": "paper"},
}


def figure(shoot: Shoot, variants: dict[str, dict], centre: tuple[float, float], side: int) -> np.ndarray:
    """The reference frame, each variant and the truth, around a point given as shares of the height and width."""
    with tempfile.TemporaryDirectory() as folder:
        frames, results = write_dngs(shoot, Path(folder)), []
        for number, options in enumerate(variants.values()):
            (output,) = tilehdr.merge(frames, Path(folder, f"{number}.dng"), **options).outputs
            results.append(open_merged(output))
        truth = replace(results[-1], pixels=shoot.truth())
        pictures = develop_alike([lone_frame(shoot, truth), *results, truth], truth)
    top, left = (max(int(share * size) - side // 2, 0) for share, size in zip(centre, shoot.shape, strict=True))
    crops = [magnified(picture[top : top + side, left : left + side], 2) for picture in pictures]
    panels = [captioned(*panel) for panel in zip(crops, ["reference frame", *variants, "the scene"], strict=True)]
    half = -(-len(panels) // 2)
    return arrange([panels[:half], panels[half:]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path, help="a folder for the pictures")
    parser.add_argument("--scene", type=Path, help="an EXR photograph")
    parser.add_argument("--size", type=int, nargs=2, metavar=("HEIGHT", "WIDTH"), help="by default the scene's")
    place = {"type": float, "nargs": 2, "metavar": ("DOWN", "ACROSS")}
    parser.add_argument(
        "--detail", default=(0.57, 0.27), help="where to crop for noise and detail, from 0 to 1", **place
    )
    parser.add_argument("--highlight", default=(0.38, 0.72), help="where to crop for highlights", **place)
    parser.add_argument("--side", type=int, default=128, help="of a crop, in pixels")
    arguments = parser.parse_args()

    stage = {
        "shape": arguments.size and tuple(arguments.size),
        "scene": arguments.scene and load_scene(arguments.scene),
    }
    moving, hand_held = Shoot(**stage, speed=12), Shoot(**stage, sensor="high", shake=6, roll=0.3)
    rows, columns = np.nonzero(moving.moving())
    subject = (np.quantile(rows, 0.85) / moving.shape[0], columns.mean() / moving.shape[1])
    figures = {
        "ghosts": (moving, GHOSTS | DEFAULT, subject),
        "components": (hand_held, COMPONENTS | DEFAULT, arguments.detail),
        "highlights": (hand_held, HIGHLIGHTS | DEFAULT, arguments.highlight),
    }
    for name, experiment in figures.items():
        path = arguments.output / f"paper-{name}.jpg"
        save_sheet(figure(*experiment, arguments.side), path)
        print(path)


if __name__ == "__main__":
    main()
