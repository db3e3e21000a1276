"""A real scheduler and workers on loopback: scaling, overhead, and what one scheduler could feed.

python benchmarks/cluster.py [--megapixels 200] [--gigapixels 100] [--runs 3] [--folder FOLDER]

The local run and the clusters take turns, and the median run of each is reported. Exits with 1 if a target is missed.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.config
import distributed
import psutil
import zarr
from processes import LEVELS, Run, panorama, peak_memory, run, verdict

from tilehdr.engine.cluster import Cluster
from tilehdr.engine.stage import Capacity, Stage
from tilehdr.jobs.merge import MergeJob, plan_merge
from tilehdr.readers.bracket import describe_bracket
from tilehdr.settings import Settings
from tilehdr.storage.work_store import WorkStore

CORES = 1000
SPREAD = ("read", "align", "fuse")  # the stages whose parts spread over workers


class Processes:
    """A scheduler and its workers, each a process."""

    def __init__(self, folder: Path) -> None:
        self.file = folder / "scheduler.json"
        self.workers: list[psutil.Popen] = []
        self.scheduler = self._start("scheduler", "--port", "0")

    def add_worker(self, client: distributed.Client, threads: int = 1) -> None:
        self.workers.append(self._start("worker", "--no-nanny", "--nthreads", str(threads), "--memory-limit", "2GB"))
        client.wait_for_workers(len(self.workers))

    def bytes_moved(self) -> int:
        """Read and written by the workers so far. Only Linux counts it."""
        counters = [worker.io_counters() for worker in self.workers] if sys.platform == "linux" else []
        return sum(counter.read_chars + counter.write_chars for counter in counters)

    def _start(self, role: str, *options: str) -> psutil.Popen:
        where = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(self.file))
        # With what a nanny would set for its worker.
        nanny = {name: str(value) for name, value in dask.config.get("distributed.nanny.pre-spawn-environ").items()}
        variables = {**os.environ, **nanny, "DASK_LOGGING__DISTRIBUTED": "error"}
        program = (sys.executable, "-m", f"distributed.cli.dask_{role}", "--no-dashboard")
        return psutil.Popen([*program, *where, *options], env=variables)


@contextmanager
def started() -> Iterator[tuple[Processes, distributed.Client]]:
    with tempfile.TemporaryDirectory() as folder:
        processes = Processes(Path(folder))
        try:
            with distributed.Client(scheduler_file=str(processes.file), set_as_default=False) as client:
                yield processes, client
        finally:
            for process in (*processes.workers, processes.scheduler):
                process.kill()
                process.wait()


def merge(frames: Path, folder: Path, *options: object) -> Run:
    work = Path(tempfile.mkdtemp(dir=folder))
    try:
        return run("merge", frames, *LEVELS, "-o", work / "out.zarr", "--work-dir", work, *options)
    finally:
        shutil.rmtree(work)


def scale(megapixels: float, folder: Path) -> tuple[dict[str, Run], float]:
    """The same job on two local threads, one worker and two; and the bytes that it moves for a megapixel."""
    small, frames = panorama(min(megapixels, 5), folder)[1], panorama(megapixels, folder)[1]
    merge(small, folder)  # compiles
    runs = {"local, two threads": merge(frames, folder, "--workers", 2)}
    with started() as (processes, client):
        for name in ("one worker", "two workers"):
            processes.add_worker(client)
            merge(small, folder, "--scheduler", processes.file)  # Workers load their libraries once, not for each job.
            before = processes.bytes_moved()
            runs[name] = merge(frames, folder, "--scheduler", processes.file)
        return runs, (processes.bytes_moved() - before) / megapixels


def plan_huge(gigapixels: float, folder: Path) -> tuple[Run, int]:
    """Plan a job whose input has a header and no pixels at all. Also return its number of parts on many cores."""
    height = round((gigapixels * 1e9 / 2) ** 0.5)
    source, output = str(folder / "huge.zarr"), str(folder / "huge.btf")
    zarr.create_array(source, shape=(3, height, 2 * height), chunks=(1, 1024, 1024), dtype="uint16", overwrite=True)
    # A URL, since this machine's disk would be refused as too small.
    options = ("--exposures", "1,8,64", "--work-dir", "memory://work", "--memory", "4GB")
    planning = run("merge", source, *LEVELS, *options, "-o", output, "--plan-only")
    settings = Settings(exposures="1,8,64", pattern="RGGB", black=512, white=16383)
    frames, _ = describe_bracket(source, settings, print)
    plan = plan_merge(frames, (), [output], settings, Capacity(4 * 10**9, 1, CORES), shared=True).plan
    store = WorkStore()
    store.start(MergeJob.kind, plan)
    return planning, sum(stage.parts for stage in MergeJob.stages(store))


def idle_part(store: WorkStore, index: int) -> None:
    pass


def dispatch(parts: int, folder: Path) -> tuple[float, float, int]:
    """Send parts that do nothing through the real executor, with as many in flight as many cores would have.

    Return tasks a second by the clock, on this machine's shared cores; tasks a CPU second of the scheduler or the
    client, whichever is slower; and the peak memory of the two together.
    """
    store, threads = WorkStore(str(folder / "idle")), CORES // 2
    store.start(MergeJob.kind, Settings())
    with started() as (processes, client):
        processes.add_worker(client, threads), processes.add_worker(client, threads)
        cluster, both = Cluster(client, Settings()), (processes.scheduler, psutil.Process())
        stage = Stage("idle", parts, idle_part, list, at_once=threads)
        cluster.run(stage, store, range(4 * CORES if parts > 4 * CORES else 4), lambda outcome: None)
        before, began = [sum(process.cpu_times()[:2]) for process in both], time.perf_counter()
        cluster.run(stage, store, range(parts), lambda outcome: None)
        seconds = time.perf_counter() - began
        busiest = max(sum(process.cpu_times()[:2]) - start for process, start in zip(both, before, strict=True))
        return parts / seconds, parts / busiest, peak_memory(processes.scheduler) + both[1].memory_info().rss


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--megapixels", type=float, default=200)
    parser.add_argument("--gigapixels", type=float, default=100)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="keep the simulated frames here, for the next run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        planning, parts = plan_huge(options.gigapixels, Path(temporary))
        by_clock, by_cpu, peak = dispatch(parts, Path(temporary))
        rounds = [scale(options.megapixels, options.folder or Path(temporary)) for _ in range(options.runs)]
    names, moved = rounds[0]
    ranked = {name: sorted((runs[name] for runs, _ in rounds), key=lambda each: each.seconds) for name in names}
    medians = {name: runs[options.runs // 2] for name, runs in ranked.items()}

    print(f"| {options.megapixels:g} megapixels | seconds | range | by stage |\n|---|---|---|---|")
    for name, each in medians.items():
        span = f"{ranked[name][0].seconds:.1f} to {ranked[name][-1].seconds:.1f}"
        by_stage = (f"{stage} {time:.1f}" for stage, time in each.summary["seconds"].items() if stage != "total")
        print(f"| {name} | {each.seconds:.1f} | {span} | {', '.join(by_stage)} |")
    local, one, two = medians.values()
    larger = 1000 * options.gigapixels / options.megapixels
    spread = larger * sum(one.summary["seconds"][stage] for stage in SPREAD)
    export = larger * one.summary["seconds"]["export"]
    print(
        f"\nWorkers read and write {moved / 1e6:.1f} MB a megapixel. {options.gigapixels:g} gigapixels are {parts:,} "
        f"parts of {spread / parts:.1f} s on average. Empty parts pass at {by_clock:.0f} a second here, where the "
        f"workers share the cores, and at {by_cpu:.0f} a CPU second of the scheduler or client.\n"
        f"Projection, not measured: on {CORES:,} cores whose storage keeps up, the merge takes "
        f"{spread / CORES / 60:.1f} min, and writing the result, which is one part, "
        f"{export / 60:.0f} min more on one thread."
    )
    return verdict(
        [
            ("throughput of two workers ÷ one", one.seconds / two.seconds, "≥", 1.7),
            ("time on two workers ÷ two local threads", two.seconds / local.seconds, "≤", 1.25),
            ("seconds to plan the huge job", planning.seconds, "≤", 10),
            ("GB to plan it", planning.peak / 1e9, "≤", 1),
            ("GB of client and scheduler, over all its parts", peak / 1e9, "≤", 1),
            ("cores that one scheduler can feed (projected)", by_clock * spread / parts, "≥", CORES),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
