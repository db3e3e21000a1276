"""A job on many cores: a job array's longest task, two workers against one, and a projection to 100 gigapixels.

python benchmarks/cluster.py [array] [scaling] [local] [huge] [--runs 3] [--folder FOLDER]

  array    times every part of a merge to .zarr, .ome.zarr, .dzi and .btf
  scaling  merges to .zarr on a real scheduler with one worker and with two, in turn; the medians are reported
  local    the same, and on two local threads
  huge     plans 100 gigapixels, sends empty parts through a scheduler, and runs some parts of their export

All of them, by default. Exits with 1 if a target is missed.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import ceil
from pathlib import Path
from statistics import fmean

import dask.config
import distributed
import psutil
import zarr
from parts import Times, huge_export, job_array
from processes import LEVELS, Run, panorama, peak_memory, run, verdict

from tilehdr.engine.clear import CLEAR, clear_stage, plan_clearing
from tilehdr.engine.cluster import Cluster
from tilehdr.engine.process import reuse_memory
from tilehdr.engine.stage import Capacity, Stage
from tilehdr.jobs.merge import MergeJob, plan_merge
from tilehdr.readers.bracket import describe_bracket
from tilehdr.settings import Settings
from tilehdr.storage.work_store import WorkStore

CORES = 1000
MEASURES = ("array", "scaling", "local", "huge")
OUTPUTS = ("out.zarr", "out.ome.zarr", "out.dzi", "out.btf")
Targets = list[tuple[str, float, str, float]]


class Processes:
    """A scheduler and its workers, each a process."""

    def __init__(self, folder: Path) -> None:
        self.file = folder / "scheduler.json"
        self.workers: list[psutil.Popen] = []
        self.scheduler = self._start("scheduler", "--port", "0")

    def add_worker(self, client: distributed.Client, threads: int = 1) -> None:
        options = "--no-nanny", "--nthreads", str(threads), "--memory-limit", "2GB"
        self.workers.append(self._start("worker", *options, is_many=threads > 1))
        client.wait_for_workers(len(self.workers))

    def cpu_seconds(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in (self.scheduler, *self.workers))

    def _start(self, role: str, *options: str, is_many: bool = False) -> psutil.Popen:
        where = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(self.file))
        # With what a nanny would set for its worker.
        nanny = {name: str(value) for name, value in dask.config.get("distributed.nanny.pre-spawn-environ").items()}
        variables = {**os.environ, **nanny, "DASK_LOGGING__DISTRIBUTED": "error"}
        # The profiler samples every thread, and these workers stand for hundreds of machines.
        variables |= {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "false"} if is_many else {}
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


def scale(megapixels: float, folder: Path, with_local: bool) -> dict[str, Run]:
    """The same job on one worker and on two. The CPU seconds are of all processes."""
    small, frames = panorama(min(megapixels, 5), folder)[1], panorama(megapixels, folder)[1]
    runs = {"two local threads": merge(frames, folder, "--workers", 2)} if with_local else {}
    with started() as (processes, client):
        for name in ("one worker", "two workers"):
            processes.add_worker(client)
            merge(small, folder, "--scheduler", processes.file)  # Workers load their libraries once, not for each job.
            before = processes.cpu_seconds()
            each = merge(frames, folder, "--scheduler", processes.file)
            runs[name] = replace(each, cpu_seconds=each.cpu_seconds + processes.cpu_seconds() - before)
    return runs


def scaling(megapixels: float, folder: Path, count: int, with_local: bool) -> Targets:
    rounds = [scale(megapixels, folder, with_local) for _ in range(count)]
    print(f"\n| {megapixels:g} megapixels | seconds | range | CPU seconds | by stage |\n|---|---|---|---|---|")
    seconds = {}
    for name in rounds[0]:
        ranked = sorted((runs[name] for runs in rounds), key=lambda each: each.seconds)
        median, span = ranked[count // 2], f"{ranked[0].seconds:.1f} to {ranked[-1].seconds:.1f}"
        by_stage = (f"{stage} {time:.1f}" for stage, time in median.summary["seconds"].items() if stage != "total")
        print(f"| {name} | {median.seconds:.1f} | {span} | {median.cpu_seconds:.1f} | {', '.join(by_stage)} |")
        seconds[name] = median.seconds
    targets = [("throughput of two workers ÷ one", seconds["one worker"] / seconds["two workers"], "≥", 1.8)]
    if with_local:
        ratio = seconds["two workers"] / seconds["two local threads"]
        targets.append(("time on two workers ÷ two local threads", ratio, "≤", 1.25))
    return targets


def longest_task(times: Times) -> Targets:
    print("\n| stage | parts | CPU seconds | longest | by the clock | longest |\n|---|---|---|---|---|---|")
    for name, parts in times.items():
        columns = (f"{sum(column):.2f} | {max(column):.2f}" for column in zip(*parts, strict=True))
        print(f"| {name} | {len(parts)} | {' | '.join(columns)} |")
    cpu, wall = zip(*(part for parts in times.values() for part in parts), strict=True)
    return [
        ("the longest task's % of all CPU seconds", 100 * max(cpu) / sum(cpu), "≤", 5),
        ("the same by the clock", 100 * max(wall) / sum(wall), "≤", 5),
    ]


def plan_huge(shape: tuple[int, int], folder: Path) -> tuple[Run, dict[str, int]]:
    """Plan a job whose input has a header and no pixels at all. Also return its stages' parts on many cores."""
    source, output = str(folder / "huge.zarr"), "memory://out/huge.ome.zarr"
    zarr.create_array(source, shape=(3, *shape), chunks=(1, 1024, 1024), dtype="uint16", overwrite=True)
    # URLs, since this machine's disk would be refused as too small.
    options = ("--exposures", "1,8,64", "--work-dir", "memory://work", "--memory", "4GB")
    planning = run("merge", source, *LEVELS, *options, "-o", output, "--plan-only")
    settings = Settings(exposures="1,8,64", pattern="RGGB", black=512, white=16383, work_dir="memory://work")
    frames, _ = describe_bracket(source, settings, print)
    job = plan_merge(frames, (), [output], settings, Capacity(4 * 10**9, 1, CORES), shared=True)
    job.store.start(MergeJob.kind, job.plan)
    plan_clearing(job.store, job.plan.schedule.scratch)
    return planning, {
        stage.name: stage.parts for stage in (*MergeJob.stages(job.store), clear_stage(job.store)) if stage
    }


def project(parts: dict[str, int], measured: Times, larger: float, exporting: Times, rate: float) -> float:
    """The seconds on CORES cores. Each stage waits for the one before, and for its own last round of parts."""
    each = {name: fmean(part.cpu for part in times) for name, times in exporting.items()}
    each |= {
        name: larger * sum(part.cpu for part in measured[name]) / parts[name] for name in ("read", "align", "fuse")
    }
    each |= {"calibrate": measured["calibrate"][0].cpu, CLEAR: larger * measured["finish"][0].cpu / parts.get(CLEAR, 1)}
    print(f"\n| stage | parts | CPU seconds a part | seconds on {CORES:,} cores |\n|---|---|---|---|")
    total = 0.0
    for name, count in (parts | {"finish": 1}).items():
        total += (
            seconds := max(ceil(count / CORES) * each[name] + min(count, CORES) / rate, count / rate + each[name])
        )
        print(f"| {name} | {count:,} | {each[name]:.2f} | {seconds:.1f} |")
    return total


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
    parser.add_argument("measures", nargs="*", default=MEASURES)
    parser.add_argument("--megapixels", type=float, default=151)
    parser.add_argument("--gigapixels", type=float, default=100)
    parser.add_argument("--most-parts", type=int, default=15_000, help="that are sent through the scheduler")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="keep the simulated frames here, for the next run")
    options = parser.parse_args()
    if unknown := set(measures := options.measures) - set(MEASURES):
        parser.error(f"there is no measure {unknown.pop()}")
    reuse_memory()  # as the command does
    targets = Targets()
    with tempfile.TemporaryDirectory() as name:
        temporary, megapixels = Path(name), options.megapixels
        folder, height = options.folder or temporary, round((options.gigapixels * 1e9 / 2) ** 0.5)
        # So that no measure pays for compiling, nor a part for loading libraries.
        with job_array(panorama(min(megapixels, 5), folder)[1], OUTPUTS, temporary / "first"):
            pass
        if "array" in measures or "huge" in measures:
            names = OUTPUTS if "array" in measures else ("out.zarr",)
            with job_array(panorama(megapixels, folder)[1], names, temporary / "array") as (times, store):
                if "huge" in measures:
                    exporting = huge_export(store, (height, 2 * height), temporary / "huge.ome.zarr")
            targets += longest_task(times) if "array" in measures else []
        if "huge" in measures:
            planning, parts = plan_huge((height, 2 * height), temporary)
            by_clock, by_cpu, peak = dispatch(min(sum(parts.values()), options.most_parts), temporary)
            seconds = planning.seconds + project(
                parts, times, 1000 * options.gigapixels / megapixels, exporting, by_cpu
            )
            print(
                f"\nThis is a projection, for storage that keeps up. Empty parts pass at {by_cpu:.0f} a CPU second of "
                f"the scheduler or client, and at {by_clock:.0f} a second here, where the workers share the cores."
            )
            targets += [
                (f"minutes for the huge job on {CORES:,} cores (projected)", seconds / 60, "≤", 3),
                ("seconds to plan it", planning.seconds, "≤", 10),
                ("GB to plan it", planning.peak / 1e9, "≤", 1),
                ("GB of client and scheduler", peak / 1e9, "≤", 1),
            ]
        if "scaling" in measures or "local" in measures:
            targets += scaling(megapixels, folder, options.runs, "local" in measures)
    return verdict(targets)


if __name__ == "__main__":
    sys.exit(main())
