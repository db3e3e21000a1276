"""Score tilehdr and other mergers on simulated brackets of real HDR scenes, and print a Markdown table.

    python benchmarks/quality.py FOLDER_OF_EXR_SCENES --crop 512
    python benchmarks/quality.py FOLDER_OF_EXR_SCENES --crop 512 --experiments
    python benchmarks/quality.py FOLDER_OF_EXR_SCENES --crop 512 --field

Figures are mean PSNR-mu in dB against the noise-free scene. Each result is brought to the truth's scale, and compared
with the geometry of whichever frame suits it best. The peers need `pip install bm3d HDRutils` and Debian's hdrmerge.
"""

import argparse
import re
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import cv2
import numpy as np
from quality_peers import PEERS

import tilehdr
from tilehdr.simulate.files import write_dngs
from tilehdr.simulate.scene import load_scene
from tilehdr.simulate.score import match_scale, psnr_mu, shadow_bias
from tilehdr.simulate.shoot import Shoot

HAND_HELD = {"shake": 8, "roll": 0.4}
CONDITIONS = {
    "Tripod": {"sensor": "mid"},
    "Hand-held": {"sensor": "high", **HAND_HELD},
    "Moving subject": {"sensor": "low", "speed": 16, **HAND_HELD},
}
# Each is hand-held with moderate noise.
FIELD = {
    "Plain": {},
    "Passing clouds": {"clouds": 0.2},
    "Pulsing lamps": {"flicker": 0.3},
    "Blurred long frame": {"blur": (0, 0, 8)},
}
FIELD = {name: {"sensor": "mid", **HAND_HELD, **options} for name, options in FIELD.items()}
OWN = [
    *({"preset": preset} for preset in ("best", "balanced", "fast")),
    {"strength": 0},
    *({"method": method} for method in ("paper", "barycentre", "classic")),
]
EXPERIMENTS = [
    {"preset": "balanced"},
    {"method": "paper"},
    {"method": "paper", "fill_clipped": False},
    {"method": "paper", "h": 0.14},  # h / 14: the distance in w_sim as a sum over 7 × 7 × 4 values, not a mean
    {"method": "paper", "components": 3},
    {"method": "paper", "similarity": False},
    {"method": "paper", "preset": "fast"},
    {"method": "barycentre"},
    {"method": "barycentre", "similarity": False},
    *(
        {"method": "classic", "weighting": name}
        for name in ("paper", "debevec-malik", "mitsunaga-nayar", "mann-picard")
    ),
]
INNER = np.s_[2:-2, 2:-2]  # HDRutils' demosaicing alters the outermost samples.

Merger = Callable[[Shoot, list[Path]], list[np.ndarray]]


def own(options: dict, shoot: Shoot, frames: list[Path]) -> list[np.ndarray]:
    return [tilehdr.merge(frames, **options).to_xarray().values]


def warp_each_plane(light: np.ndarray, layout: object, curve: object, positions: np.ndarray) -> np.ndarray:
    """Lanczos on the square roots of each plane alone, with the same rule for clipped samples."""
    roots = np.sqrt(np.maximum(light + curve.knee, 0))
    warped = np.array([cv2.remap(plane, positions, None, cv2.INTER_LANCZOS4) for plane in roots]) ** 2 - curve.knee
    nearest = np.array([cv2.remap(plane, positions, None, cv2.INTER_NEAREST) for plane in light])
    return np.where(nearest >= curve.clip[:, None, None], nearest, warped)


# Steps of the default's alignment, each replaced by something plainer.
ABLATIONS = {
    "default, each plane warped alone": ("warp", warp_each_plane),
    "default, no optical flow": ("residual_flow", lambda *_: None),
    "default, highlights not vetted": ("fill_highlights", lambda *_: None),
}


def ablated(step: str, replacement: Callable, shoot: Shoot, frames: list[Path]) -> list[np.ndarray]:
    with patch(f"tilehdr.align.block.{step}", replacement):
        return own({}, shoot, frames)


def flags(options: dict) -> str:
    words = (f"--no-{name}" if value is False else f"--{name} {value}" for name, value in options.items())
    return " ".join(words).replace("_", "-")


def judge(mosaics: list[np.ndarray], shoot: Shoot) -> dict[str, float]:
    truths = [shoot.truth(index)[INNER] for index in range(len(shoot.exposures))]
    pairs = [(match_scale(mosaic[INNER], truth), truth) for mosaic in mosaics for truth in truths]
    merged, truth = max(pairs, key=lambda pair: psnr_mu(*pair))
    regions = {"Ghost area": shoot.moving()[INNER], "Highlights": truth * shoot.exposures[shoot.reference] >= 1}
    figures = {name: psnr_mu(merged, truth, where) for name, where in regions.items() if where.any()}
    return figures | {"All": psnr_mu(merged, truth), "bias": shadow_bias(merged, truth)}


def central(scene: np.ndarray, side: int | None) -> np.ndarray:
    """The middle of a scene, with even sides."""
    height, width = (min(size, side or size) // 2 * 2 for size in scene.shape[:2])
    return scene[(scene.shape[0] - height) // 2 :, (scene.shape[1] - width) // 2 :][:height, :width]


def table(results: dict[str, list[dict[str, float]]], conditions: dict = CONDITIONS) -> str:
    columns = ["All", *conditions, "Ghost area", "Highlights"]
    lines = [f"| Merger | {' | '.join(columns)} | Worst shadow bias |", "|---" + "|--:" * (len(columns) + 1) + "|"]
    for name, cases in results.items():
        figures = [[case[column] for case in cases if column in case] for column in columns]
        means = " | ".join(f"{np.mean(values):.2f}" if values else "" for values in figures)
        lines.append(f"| {name} | {means} | {max((case['bias'] for case in cases), key=abs):+.1%} |")
    return "\n".join(lines)


def choose_mergers(experiments: bool, only: str) -> dict[str, Merger]:
    mergers: dict[str, Merger] = {
        flags(options): partial(own, options) for options in (EXPERIMENTS if experiments else OWN)
    }
    if experiments:
        mergers |= {name: partial(ablated, *change) for name, change in ABLATIONS.items()}
    for name, (merger, installed) in {} if experiments else PEERS.items():
        if installed:
            mergers[name] = merger
        else:
            print(f"Left out, as it is not installed: {name}", file=sys.stderr)
    return {name: merger for name, merger in mergers.items() if re.search(only, name)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenes", type=Path, help="a folder of EXR photographs")
    parser.add_argument("--crop", type=int, metavar="PIXELS", help="use only the middle of each scene")
    parser.add_argument("--evs", type=float, nargs="+", default=[-3, 0, 3], help="the bracket")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--experiments", action="store_true", help="score the paper's variants instead of the peers")
    parser.add_argument("--field", action="store_true", help="shoot in changing light and with blur")
    parser.add_argument("--only", default="", metavar="REGEX", help="score only the mergers whose names match")
    arguments = parser.parse_args()
    paths = sorted(path for path in arguments.scenes.glob("*") if path.suffix.lower() == ".exr")
    if not paths:
        parser.error(f"{arguments.scenes} holds no EXR files")

    mergers = choose_mergers(arguments.experiments, arguments.only)
    results: dict[str, list[dict[str, float]]] = {name: [] for name in mergers}
    conditions = FIELD if arguments.field else CONDITIONS
    for path in paths:
        scene = central(load_scene(path), arguments.crop)
        for condition, options in conditions.items():
            shoot = Shoot(scene=scene, evs=arguments.evs, seed=arguments.seed, **options)
            with tempfile.TemporaryDirectory() as folder:
                frames = write_dngs(shoot, Path(folder))
                for name, merger in mergers.items():
                    figures = judge(merger(shoot, frames), shoot)
                    results[name].append(figures | {condition: figures["All"]})
                    print(f"{path.stem}, {condition}, {name}: {figures['All']:.2f}", file=sys.stderr, flush=True)
    print(table(results, conditions))


if __name__ == "__main__":
    main()
