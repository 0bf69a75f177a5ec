"""How soon each solver reaches the objective of 12 ADMM iterations, from the same start."""

from common import header, prepared, row, simulated

from recon.solvers import ADMM, VPAL, PaperVPAL, Regularizer, Solver, solve
from recon.solvers.problem.terms import PAPER_RHO, PAPER_WEIGHTS

ADMM_ITERATIONS, MOST_ITERATIONS = 12, 48


def compare(matrix: int = 64) -> None:
    given = prepared(simulated(matrix).scan)
    solve(VPAL(settings=VPAL.Settings(max_iterations=2)), given.data, given.gridded)  # plans and compiles

    def run(
        kind: type[Solver], weights: Regularizer, most: int, target: float = 0, **options: float
    ) -> tuple:
        solver = kind(weights, kind.Settings(max_iterations=most, tolerance=0, **options))
        history = solve(
            solver, given.data, given.gridded, should_stop=lambda _, done: done[-1].objective <= target
        ).history
        return history[-1].objective, len(history), sum(each.seconds for each in history)

    header("weights", "solver", "iterations", "objective", "seconds", "times sooner")
    races = {
        "paper": (PAPER_WEIGHTS, {"rho": PAPER_RHO}, {}, (VPAL, PaperVPAL)),
        "default": (Regularizer(), {}, {}, (VPAL,)),
        "default; admm at threshold 0.02": (Regularizer(), {}, {"threshold": 0.02}, (VPAL,)),
    }
    for name, (weights, options, for_admm, rivals) in races.items():
        target, _, baseline = run(ADMM, weights, ADMM_ITERATIONS, **options, **for_admm)
        row([name, "admm", ADMM_ITERATIONS, f"{target:.2f}", baseline, 1])
        for kind in rivals:
            objective, iterations, seconds = run(kind, weights, MOST_ITERATIONS, target, **options)
            sooner = baseline / seconds if objective <= target else "not reached"
            row([name, kind.Settings.name, iterations, f"{objective:.2f}", seconds, sooner])
