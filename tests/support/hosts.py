"""Hosts that are network namespaces, joined by a bridge and to nothing else."""

import os
import subprocess
from contextlib import contextmanager

import pytest

HUB = "10.77.0.1"  # Host N, counted from 2, is 10.77.0.N, at the hub's link cableN.


@contextmanager
def network(ip, count):
    """Yield the words that run a command on the hub, then on each of so many hosts."""
    hub, *others = names = [f"tilehdr-{os.getpid()}-{number}" for number in range(1, count + 2)]
    if subprocess.run([ip, "netns", "add", hub], capture_output=True).returncode:
        pytest.skip("needs the right to make network namespaces")
    steps = [f"-n {hub} link add bridge0 type bridge", f"-n {hub} address add {HUB}/24 dev bridge0"]
    steps += [f"-n {hub} link set bridge0 up", f"-n {hub} link set lo up"]
    for number, name in enumerate(others, 2):
        steps += [f"netns add {name}", f"-n {hub} link add cable{number} type veth peer name eth0 netns {name}"]
        steps += [f"-n {hub} link set cable{number} master bridge0 up", f"-n {name} link set lo up"]
        steps += [f"-n {name} address add 10.77.0.{number}/24 dev eth0", f"-n {name} link set eth0 up"]
    try:
        for step in steps:
            subprocess.run([ip, *step.split()], check=True)
        yield [(ip, "netns", "exec", name) for name in names]
    finally:
        for name in names:
            subprocess.run([ip, "netns", "delete", name], capture_output=True)
