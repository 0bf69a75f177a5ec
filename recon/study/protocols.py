"""One solver on one subject under both of the paper's protocols, which share their first iterations."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from recon.evaluation import framewise_relative_error
from recon.io.nifti import write_image
from recon.models.prepare import Prepared
from recon.problem.problem import Start
from recon.runtime.storage import Store
from recon.scan.geometry import Geometry
from recon.simulation.frames import FrameTruth
from recon.solvers import solve
from recon.solvers.choice import SOLVERS
from recon.solvers.history import Iteration, is_climbing
from recon.study.settings import StudySettings

PROTOCOLS = ("convergence", "equal_iterations")
STUDIED = ("admm", "vpal_paper", "vpal")


def error_against(truth: FrameTruth, prepared: Prepared) -> Callable[[Store], float]:
    """The relative error of the magnitude, with no fitted scale."""
    wanted = [truth.frame(*position) / prepared.scale for position in np.ndindex(truth.shape)]
    return lambda frames: float(
        framewise_relative_error((frames[f].abs().cpu().numpy(), true) for f, true in enumerate(wanted))
    )


def run_protocols(
    name: str,
    prepared: Prepared,
    first: Start,
    error_of: Callable[[Store], float] | None,
    settings: StudySettings,
    geometry: Geometry,
    image_path: Callable[[str], Path],
) -> dict[str, dict[str, Any]]:
    """For each protocol, write the image and return the figures at the iteration where it stops."""
    design, gating, outcomes = settings.study, prepared.gating, dict[str, dict[str, Any]]()
    errors: list[float | None] = []

    def finish(protocol: str, reason: str, frames: Store, history: list[Iteration]) -> None:
        def frame(cardiac: int, respiratory: int) -> np.ndarray:
            return frames[cardiac * gating.shape[1] + respiratory].cpu().numpy() * np.float32(prepared.scale)

        write_image(image_path(protocol), frame, gating.shape, geometry, gating.cardiac_bin_s)
        outcomes[protocol] = {
            "iterations": len(history),
            "seconds": sum(each.seconds for each in history),
            "stop_reason": "diverged" if is_climbing(history) else reason,
            "objective": history[-1].objective,
            "relative_error": errors[-1],
        }

    def observe(frames: Store, history: list[Iteration]) -> bool:
        errors.append(error_of(frames) if error_of else None)
        change = history[-1].change if error_of is None else np.ptp(np.array(errors[-2:], float))
        if "convergence" not in outcomes:
            if len(history) > 1 and change < design.tolerance:
                finish("convergence", "converged", frames, history)
            elif len(history) == design.max_iterations:
                finish("convergence", "max_iterations", frames, history)
        if len(history) == design.equal_iterations:
            finish("equal_iterations", "max_iterations", frames, history)
        return len(outcomes) == len(PROTOCOLS)

    kind, shared = SOLVERS[name], settings.solver
    own = kind.Settings(
        max_iterations=max(design.max_iterations, design.equal_iterations),
        tolerance=0,
        rho=shared.rho,
        threshold=shared.threshold,
        gradient=shared.gradient,
    )
    solve(
        kind(settings.regularizer, own),
        prepared.data,
        first,
        progress=settings.output.progress,
        should_stop=observe,
    )
    return outcomes
