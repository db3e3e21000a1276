"""The kernel cache, tried by editing a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import tilehdr

MODULES = {
    "constants": "OFFSET = 1\n",
    "callee": (
        "from tilehdr.constants import (\n    OFFSET,\n)\nfrom tilehdr.jit import inlined\n"
        "@inlined\ndef step(x):\n    return 10 * x + OFFSET\n"
    ),
    "caller": (
        "from tilehdr import callee, simd\nfrom tilehdr.jit import kernel\n"
        "@kernel\ndef run(x):\n    return callee.step(x) + simd.LANES\n"
    ),
}
CALL = "import logging; logging.basicConfig(level=20); from tilehdr.caller import run; print(run(2))"


def test_machine_code_is_kept_until_anything_that_it_was_compiled_from_changes(tmp_path):
    package = tmp_path / "tilehdr"
    shutil.copytree(Path(tilehdr.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for name, source in MODULES.items():
        (package / f"{name}.py").write_text(source)

    def after_edit(name, old, new, program=CALL):
        """The kernel's result in a new process, and how often compiling was announced."""
        source = (package / name).read_text("utf-8")
        assert old in source
        (package / name).write_text(source.replace(old, new), "utf-8")
        variables = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        words = sys.executable, "-B", "-c", program
        ran = subprocess.run(words, cwd=tmp_path, env=variables, capture_output=True, text=True, check=True)
        return int(ran.stdout), ran.stderr.count("Compiling")

    assert after_edit("constants.py", "", "") == (37, 1)
    assert after_edit("formatting.py", "kB", "KB") == (37, 0)
    loaded = "from tilehdr import caller, jit; jit.preload(); print(len(caller.run.signatures))"
    assert after_edit("formatting.py", "", "", loaded) == (1, 0)
    assert after_edit("callee.py", "10 *", "11 *", loaded) == (0, 0)
    assert after_edit("callee.py", "11 *", "20 *") == (57, 1)
    assert after_edit("constants.py", "1", "2") == (58, 1)
    assert after_edit("simd.py", "LANES = 16", "LANES = 8") == (50, 1)
