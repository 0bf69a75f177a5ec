"""Compare `recon tune` with a search that knows the truth, on simulated subjects. Prints a Markdown table."""

import argparse
import math
from collections.abc import Callable
from functools import cache
from itertools import product

import recon
from recon.evaluation import relative_error
from recon.learning import TuneSettings
from recon.learning.holdout import HeldOut
from recon.learning.search import best_of, search
from recon.runtime import machine
from recon.settings import HeartSettings
from recon.simulation import FrameSettings, simulate_frames
from recon.solvers import VPAL, Regularizer, solve

Point = tuple[int, ...]


def descend(error_at: Callable[[Point], float], point: Point) -> Point:
    """Walk the grid until no step along an axis or along the diagonal lowers the error."""
    steps = [(1, 1, 1), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
    while True:
        before = point
        for step, sign in product(steps, (1, -1)):
            while error_at(moved := tuple(a + sign * b for a, b in zip(point, step, strict=True))) < error_at(
                point
            ):
                point = moved
        if point == before:
            return point


def compare(simulation: FrameSettings) -> list[object]:
    # With no box round the heart, the search and the truth both cover the whole image.
    (scan, truth), settings = simulate_frames(simulation), TuneSettings(heart=HeartSettings(find=False))
    settings.output.progress = False
    gating = recon.gate(scan)
    prepared = recon.prepare(scan, gating, settings)

    @cache
    def error(*weights: float) -> float:
        image = solve(VPAL(Regularizer("l1", *weights)), prepared.data, prepared.gridded).image
        return float(relative_error(prepared.scale * image.abs().numpy(), truth.image()))

    trials = search(
        HeldOut(*recon.hold_out(scan, settings, settings.holdout.share, gating=gating), settings.holdout),
        Regularizer(),
        settings,
    )
    tuned = tuple(best_of(trials).weights.values())
    defaults = Regularizer().weights()

    def on_grid(point: Point) -> list[float]:
        return [weight * 2.0**power for weight, power in zip(defaults, point, strict=True)]

    nearest = tuple(round(math.log2(a / b)) for a, b in zip(tuned, defaults, strict=True))
    best = on_grid(descend(lambda point: error(*on_grid(point)), nearest))
    errors = [f"{error(*weights):.4f}" for weights in (defaults, tuned, best)]
    listed = [", ".join(f"{weight:.2g}" for weight in weights) for weights in (tuned, best)]
    return [*errors, f"{error(*tuned) / error(*best):.3f}", *listed]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrix", type=int, default=32)
    parser.add_argument("--seed", type=int, default=0, help="of the noise; it also rotates the subjects")
    given = parser.parse_args()
    machine.reuse_freed_memory()
    names = (
        "sampling",
        "noise",
        "default error",
        "tuned",
        "grid",
        "tuned over grid",
        "tuned weights",
        "grid weights",
    )
    print(f"| {' | '.join(names)} |\n{'|---' * len(names)}|")
    for number, (ratio, noise) in enumerate(product((0.2, 0.05), (0.02, 0.06, 0.2))):
        options = {
            "sampling_ratio": ratio,
            "noise": noise,
            "subject": (number + given.seed) % 5 + 1,
            "seed": given.seed,
            "readout_oversampling": 1,
        }
        print(
            "|",
            " | ".join(map(str, [ratio, noise, *compare(FrameSettings(matrix=given.matrix, **options))])),
            "|",
            flush=True,
        )
