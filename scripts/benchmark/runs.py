"""Whole runs of the command: under a memory budget, at growing sizes, and across processes."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
from chest import warm_up
from commands import ROOT, run, torso, workspace
from common import header, row

from recon.io.formats.mrd.hdf5 import write_scan
from recon.simulation import SimulationSettings, simulate_scan

IDLE = "import recon.workflows.cli.commands, recon.runtime.machine as m; print(m.peak_bytes())"
FRAMES = (
    "gating.cardiac_bins=10",
    "heart.find=false",
    "corrections.motion=false",
    "start.image=gridded",
    "solver.tolerance=0",
    "output.progress=false",
)


def scan_file(folder: str, matrix: int, shots: int, coils: int = 1) -> Path:
    path = Path(folder) / f"{matrix}-{shots}.h5"
    settings = SimulationSettings(
        matrix=matrix, shots=shots, coils=coils, grid_refinement=1, breath_mm=4, body="compact"
    )
    write_scan(path, simulate_scan(settings).scan)
    return path


def record(scan: Path, *overrides: str, ranks: int = 0) -> dict:
    """The run.json of one run. With ``ranks``, it is that many single-threaded processes."""
    launcher = ["-m", "torch.distributed.run", "--master-addr=127.0.0.1", f"--nproc-per-node={ranks}"]
    environment = os.environ | ({"OMP_NUM_THREADS": "1"} if ranks else {})
    with TemporaryDirectory() as out:
        command = [sys.executable, *(launcher if ranks else []), "-m", "recon", "run", scan, "-o", out]
        done = subprocess.run(
            [*command, *FRAMES, *overrides], env=environment, capture_output=True, text=True
        )
        if done.returncode:
            raise SystemExit(done.stderr)
        return json.loads((Path(out) / "run.json").read_text())


def per_iteration(done: dict) -> float:
    return median(each["seconds"] for each in done["history"][1:])


def budget() -> None:
    header("memory_gb", "peak GB", "peak over budget", "seconds per iteration")
    with TemporaryDirectory() as folder:
        scan = scan_file(folder, 112, 1597)
        free = record(scan, "solver.max_iterations=3")
        need = free["peak_memory_bytes"] / 1e9
        row(["none", need, "", per_iteration(free)])
        for allowed in (2 * need / 3, need / 3):
            done = record(scan, "solver.max_iterations=3", f"memory_gb={allowed}")
            peak = done["peak_memory_bytes"] / 1e9
            row([allowed, peak, peak / allowed, per_iteration(done)])


def growth() -> None:
    """Default runs of the torso. The time and the memory of starting, which would flatter, are taken off."""
    least = {"matrix": 32, "shots": 987, "coils": 3}
    cases = {"": {}, "readouts": {"shots": 9870}, "coils": {"coils": 30}, "voxels": {"matrix": 70}}
    header("ten times the", "seconds", "times the first", "peak GB", "times the first")
    with workspace() as folder:
        warm_up(folder, ROOT)
        began = time.perf_counter()
        idle_bytes = int(subprocess.check_output([sys.executable, "-c", IDLE]))
        idle, first = np.array([time.perf_counter() - began, idle_bytes / 1e9]), None
        for name, more in cases.items():
            done = run(scan := torso(folder, **least | more), scan.with_name("out"))
            cost = np.array([done.seconds, done.memory_gb]) - idle
            first = cost if first is None else first
            row([name, cost[0], cost[0] / first[0], cost[1], cost[1] / first[1]])


def ranks() -> None:
    header("coils", "ranks", "seconds per iteration", "times faster", "GB of state", "share", "MB sent")
    for coils in (1, 4):
        with TemporaryDirectory() as folder:
            scan, words = (
                scan_file(folder, 64, 2584, coils),
                ("solver.max_iterations=8", "nufft.toeplitz=never"),
            )
            runs = [record(scan, *words, ranks=count) for count in (1, 2)]
        for done in runs:
            seconds, state = per_iteration(done), done["solver_state_bytes"]
            faster, share = per_iteration(runs[0]) / seconds, state / runs[0]["solver_state_bytes"]
            sent = done["bytes_sent_per_iteration"] / 1e6
            row([coils, done["world_size"], seconds, faster, state / 1e9, share, sent])
