"""What one iteration costs beside bare FINUFFT pairs on the same trajectories."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import finufft
import numpy as np
import torch
from common import header, prepared, row, simulated

import recon
from recon import Model
from recon.solvers import ADMM, VPAL, PaperVPAL, Solver, VPALSettings

FFTW_MEASURE = 0


def floor(scan: recon.RawScan, frames: int, side_by_side: bool = True) -> Callable[[], float]:
    """A stopwatch for one bare pair, per frame, with plans and buffers made beforehand.

    Frames run side by side on single-threaded, measured plans, or else one by one as FINUFFT has it.
    """
    threads, matrix = torch.get_num_threads(), scan.geometry.matrix
    options = {"nthreads": 1, "fftw": FFTW_MEASURE} if side_by_side else {"nthreads": threads}
    jobs = []
    for rows in recon.gate(scan).frames()[:frames]:
        points = np.ascontiguousarray(
            (scan.trajectory[rows].reshape(-1, 3) * (2 * np.pi / matrix[0])).T, "f4"
        )
        plan = finufft.Plan(2, matrix, eps=1e-3, upsampfac=1.25, dtype="complex64", **options)
        plan.setpts(*points)
        jobs.append((plan, np.ones(matrix, "c8"), np.ones(points.shape[1], "c8"), np.ones(matrix, "c8")))

    def pair(job: tuple) -> None:
        plan, image, samples, result = job
        plan.execute_adjoint(plan.execute(image, out=samples), out=result)

    def seconds() -> float:
        with ThreadPoolExecutor(threads if side_by_side else 1) as pool:
            began = time.perf_counter()
            list(pool.map(pair, jobs))
            return (time.perf_counter() - began) / len(jobs)

    return seconds


@torch.no_grad()
def beside_floor(
    solver: Solver, given: Model, bare: Callable[[], float], repeats: int
) -> tuple[float, float]:
    """Median seconds per frame, and the median ratio to the floor, which is timed between the iterations."""
    problem = solver.problem(given.data)
    state = solver.start(problem, given.gridded)
    solver.step(problem, state)  # allocates, plans and compiles
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        solver.step(problem, state)
        times.append(((time.perf_counter() - began) / given.data.frames.count, bare()))
    return median(own for own, _ in times), median(own / least for own, least in times)


def compare() -> None:
    header("matrix, frames", "method", "ms per frame", "times the floor")
    for matrix, frames in ((16, (10, 4)), (48, (4, 2)), (96, (4, 2)), (96, (10, 4))):
        scan, label = simulated(matrix, *frames).scan, f"{matrix}³, {frames[0]} x {frames[1]}"
        usual, bare, plain = (
            floor(scan, 8, side_by_side=False),
            floor(scan, 8),
            prepared(scan, toeplitz="never"),
        )
        least = median(bare() for _ in range(3))
        row([label, "floor", 1e3 * least, 1])
        cases = {"vpal": (VPAL(settings=VPALSettings(gradient="analytic")), plain)}
        if (matrix, frames) != (96, (10, 4)):
            cases["vpal, autograd"] = VPAL(settings=VPALSettings(gradient="autograd")), plain
        if (matrix, frames) == (96, (4, 2)):
            seconds = median(usual() for _ in range(3))
            row([label, "bare pairs, one by one on all threads", 1e3 * seconds, seconds / least])
            cases |= {"vpal_paper": (PaperVPAL(), plain), "admm": (ADMM(), plain)}
            cases["vpal, Toeplitz"] = VPAL(), prepared(scan, toeplitz="always")
        if matrix == 48:
            cases["vpal, torchkbnufft"] = VPAL(), prepared(scan, backend="torchkbnufft", toeplitz="never")
        for name, (solver, given) in cases.items():
            seconds, ratio = beside_floor(solver, given, bare, 5 if name == "vpal" else 3)
            row([label, name, 1e3 * seconds, ratio])
