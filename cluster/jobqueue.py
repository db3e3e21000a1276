"""Run a tilehdr command on Dask workers that Slurm starts, and give the nodes back when it ends.

python cluster/jobqueue.py WORKERS merge FRAME... -o OUT
"""

import subprocess
import sys
from pathlib import Path

import dask.config
from dask_jobqueue import SLURMCluster


def main(workers: str, *command: str) -> int:
    settings = dask.config.collect([str(Path(__file__).with_suffix(".yaml"))])
    dask.config.update(dask.config.config, settings)
    with SLURMCluster(n_workers=int(workers)) as cluster:
        return subprocess.call([sys.executable, "-m", "tilehdr", *command, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if len(sys.argv) > 2 and sys.argv[1].isdigit() else __doc__)
