"""The paper's simulation at its own size, to convergence."""

import time
from statistics import median

import numpy as np
from common import header, row, simulated
from iteration import floor

import recon
from recon.evaluation import framewise_relative_error
from recon.model.start import first_image
from recon.runtime import machine
from recon.solvers import VPAL, solve

MEMORY_GB = 20


def converge(matrix: int = 192) -> None:
    scan, truth = simulated(matrix)
    gating, settings = recon.gate(scan), recon.RunSettings(memory_gb=MEMORY_GB)
    settings.output.progress = False
    for rows in gating.frames():
        scan.samples[rows[:1]]  # simulates the frame, which is not to be timed
    bare, floors = floor(scan, 2), []
    began = time.perf_counter()
    given = recon.prepare(scan, gating, settings)
    first = first_image(given.data, given.gridded, settings)
    solution = solve(VPAL(), given.data, first, should_stop=lambda *_: floors.append(bare()))
    seconds = time.perf_counter() - began - 2 * sum(floors)
    peak = machine.peak_bytes() / 1e9

    steps = [each.seconds / given.data.frames.count for each in solution.history]
    error = framewise_relative_error(
        (abs(solution.frames[frame].numpy()) * given.scale, truth.frame(*position))
        for frame, position in enumerate(np.ndindex(truth.shape))
    )
    header(
        "stop", "iterations", "minutes", "peak GB", "error", "ms per frame", "floor, ms", "times the floor"
    )
    ratio = median(np.divide(steps, floors))
    timing = 1e3 * median(steps), 1e3 * median(floors), float(ratio)
    row([solution.stop_reason, len(steps), seconds / 60, peak, float(error), *timing])
