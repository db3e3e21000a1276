"""The kernels on one core: against BM3D, against the core's peak, in the assembly, and for other processors.

python benchmarks/kernels.py [--scene SCENE.exr]

Exits with 1 if a target is missed. Needs the `bench` extra.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import numba
import numpy as np
from processes import AVX2, GENERIC

from tilehdr.align import warp
from tilehdr.align.block import Alignment, align_block
from tilehdr.align.motion import estimate_motions
from tilehdr.box import Box
from tilehdr.fuse import passes, temporal, wpca
from tilehdr.fuse.channels import YUVW
from tilehdr.fuse.fusion import fuse_tile
from tilehdr.fuse.options import Fusion
from tilehdr.fuse.spectral import SIZE
from tilehdr.sensor.bracket import Bracket
from tilehdr.sensor.model import SensorModel
from tilehdr.sensor.overview import shrink
from tilehdr.simd import IN_ONE_REGISTER, LANES, fma, splat, total
from tilehdr.simulate.scene import load_scene
from tilehdr.simulate.shoot import Shoot

SHAPE = (1024, 1024)
PROCESSORS = {
    "this one": {},
    "AVX2 only": AVX2,
    "generic": GENERIC,
}
HOT = (wpca._filter_groups, warp._resample, temporal._compare, temporal._mismatch, temporal._add)


def cpu_seconds(work: Callable[[], object], runs: int = 5) -> float:
    work()
    times = []
    for _ in range(runs):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return float(np.median(times))


@numba.njit
def _multiply_add(rounds: int, start: float) -> float:
    """Independent chains in twelve registers: as many multiply-adds as a core can issue."""
    x, y = splat(start), splat(start / 2)
    a, b, c, d, e, f = splat(0), splat(1), splat(2), splat(3), splat(4), splat(5)
    g, h, i, j, k, m = splat(6), splat(7), splat(8), splat(9), splat(10), splat(11)
    for _ in range(rounds):
        a, b, c, d, e, f = fma(x, y, a), fma(x, y, b), fma(x, y, c), fma(x, y, d), fma(x, y, e), fma(x, y, f)
        if IN_ONE_REGISTER:
            g, h, i, j, k, m = fma(x, y, g), fma(x, y, h), fma(x, y, i), fma(x, y, j), fma(x, y, k), fma(x, y, m)
    return total(a + b + c + d + e + f + g + h + i + j + k + m)


def gigaflops(arguments: tuple) -> float:
    """The rate of one pass with its shortcut for flat groups off, so that its operations can be counted."""
    image, _, target, origin, step = arguments
    count, groups = step.neighbours or wpca.LOCAL**2, len(wpca.references(image.visibility, target, origin, step))
    products, inverse = 4 * count * SIZE**2, 2 * SIZE**3
    search_or_threshold = 3 * LANES**3 if step.neighbours else 4 * SIZE**3
    seconds = cpu_seconds(lambda: wpca.filter_image(*arguments[:-1], step._replace(flat=0.0)))
    return groups * (products + inverse + search_or_threshold) / seconds / 1e9


def vector_share(kernel: numba.core.dispatcher.Dispatcher) -> str:
    """Of the arithmetic in x86 assembly, how much is on vectors, and their widest register."""
    assembly = "".join(kernel.inspect_asm().values())
    found = re.findall(r"\tv?(?:fn?madd\d*|add|sub|mul|div|sqrt)([ps])s\t.*%([xyz]mm)", assembly)
    packed = [register for kind, register in found if kind == "p"]
    return f"{len(packed)} of {len(found)} ({max(packed, default='none')})"


def measure(scene: Path | None, against_bm3d: bool) -> bool:
    shoot = Shoot(SHAPE, scene=load_scene(scene) if scene else None, shake=8)
    sensor, raws = shoot.sensor, shoot.raws()
    levels = [(float(level),) * 4 for level in (sensor.black, sensor.white, sensor.gain, sensor.read_noise**2)]
    models = [SensorModel(exposure, sensor.white - sensor.black, *levels) for exposure in shoot.exposures]
    bracket = Bracket(sensor.layout, SHAPE, models, shoot.reference)
    motions = estimate_motions(bracket, [shrink(sensor.layout.split(raw), 1) for raw in raws], 1)
    box, megapixels = Box.of(bracket.plane_shape), SHAPE[0] * SHAPE[1] / 1e6
    stack = align_block(raws, box, bracket, motions, Alignment())
    with patch.object(passes, "filter_image", wraps=wpca.filter_image) as spy:
        fuse_tile(stack, box, box, bracket, Fusion())
    calls = [call.args for call in spy.call_args_list[:2]]  # the two at full size
    fusing = cpu_seconds(lambda: fuse_tile(stack, box, box, bracket, Fusion()))
    peak = 10**7 * (12 if IN_ONE_REGISTER else 6) * 2 * LANES / cpu_seconds(lambda: _multiply_add(10**7, 1e-3)) / 1e9
    rates = " and ".join(f"{gigaflops(arguments):.0f}" for arguments in calls)
    print(f"  fusion: {fusing / megapixels:.3f} CPU s a megapixel; its passes {rates} GFLOP/s")
    for kernel in HOT:
        print(f"  {kernel.__name__}: vector arithmetic {vector_share(kernel)}")
    if not against_bm3d:
        return True
    import bm3d

    image, _, _, (top, left), _ = calls[0]
    channels = image.values[box.relative_to(Box(top, left, top, left)).slices] @ YUVW.T
    started = time.process_time()
    bm3d.bm3d(channels / np.ptp(channels), 1 / np.ptp(channels))
    peer = time.process_time() - started
    print(f"  the core's peak: {peak:.0f} GFLOP/s")
    print(f"  BM3D: {peer / megapixels:.1f} CPU s a megapixel, {peer / fusing:.0f} times as long (target: 150)")
    return peer / fusing >= 150


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scene", type=Path, help="an EXR scene, in place of the demo's")
    parser.add_argument("--processor", choices=PROCESSORS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.processor:
        sys.exit(0 if measure(options.scene, against_bm3d=not PROCESSORS[options.processor]) else 1)
    missed = 0
    for name, variables in PROCESSORS.items():
        print(f"{name}:", flush=True)
        # Numba reads the processor at import, and shows no assembly for what it loads from its cache.
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | variables | {"NUMBA_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}
            missed |= subprocess.run([sys.executable, *sys.argv, "--processor", name], env=environment).returncode
    sys.exit(missed)


if __name__ == "__main__":
    main()
