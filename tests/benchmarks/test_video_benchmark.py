import subprocess
import sys
from pathlib import Path

BENCHMARK = Path(__file__).parents[2] / "benchmarks/video.py"


def test_the_benchmark_measures_every_figure_at_a_tiny_size():
    tiny = ("--size", "96x64", "--frames", "3", "--still", "128x96", "--lengths", "2", "3")
    run = subprocess.run([sys.executable, BENCHMARK, *tiny], capture_output=True, text=True)
    verdicts = [line for line in run.stdout.splitlines() if "≤" in line]
    assert len(verdicts) == 3, run.stderr
    # Whether a target of time or memory is met says nothing at this size.
    assert all(float(line.split(" | ")[1]) > 0 for line in verdicts)
