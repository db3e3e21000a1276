import subprocess
import sys
from pathlib import Path

BENCHMARK = Path(__file__).parents[2] / "benchmarks/gigapixel.py"


def test_the_benchmark_measures_every_figure_at_a_tiny_size():
    run = subprocess.run([sys.executable, BENCHMARK, "--megapixels", "0.6", "0.6"], capture_output=True, text=True)
    verdicts = {line.split(" | ")[0]: line for line in run.stdout.splitlines() if "≤" in line}
    assert len(verdicts) == 6, run.stderr
    assert all(
        line.endswith("| met |") for measure, line in verdicts.items() if "dB" in measure or "--memory" in measure
    )
