import subprocess
import sys

# Without the guard, Python before 3.11.9 frees the cycle while it holds the lock that freeing it needs.
SAMPLING = """
import gc, sys, threading
from tilehdr.engine.process import guard_stack_sampling

guard_stack_sampling()
for threshold in range(1, 20):
    gc.collect()
    cycle = [threading.local()]
    cycle.append(cycle)
    del cycle
    gc.set_threshold(gc.get_count()[0] + threshold)
    assert threading.get_ident() in (lambda: sys._current_frames())()
    gc.set_threshold(700)
assert gc.isenabled()
"""


def test_sampling_the_stacks_during_a_collection_does_not_hang():
    subprocess.run([sys.executable, "-c", SAMPLING], check=True, timeout=60)
