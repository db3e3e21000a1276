"""Running the programs that users open results in."""

import os
import subprocess


def run(*command, home=None):
    """What it prints. `home` is a folder for the settings that it would keep among the user's."""
    places = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"), str(home)) if home else {}
    environment = os.environ | places | {"OMP_NUM_THREADS": "1"}
    return subprocess.run(command, check=True, capture_output=True, text=True, env=environment, timeout=120).stdout
