"""A run folder from any image of a model."""

import logging
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from recon.errors import ReconError
from recon.model.model import Model
from recon.runtime.machine import Stopwatch, collected_warnings
from recon.solvers import Solution
from recon.workflows.run.folder import new_run, replacing_the_run
from recon.workflows.run.results import Reconstruction
from recon.workflows.run.writing import IN_MEMORY, RunWriter

log = logging.getLogger(__name__)


@torch.no_grad()
def save_run(
    out: str | Path, model: Model, result: Solution | Tensor, *, overwrite: bool = False
) -> Reconstruction:
    """Write all that ``recon run`` writes into the folder ``out``.

    Parameters
    ----------
    result
        A ``Solution``, whose terms and history are recorded; or an x of ``model.data.shape``, which is
        recorded as solved elsewhere.
    overwrite
        Replace a finished run, as ``output.overwrite`` in the model's settings does too.
    """
    if not isinstance(model, Model):
        raise ReconError(
            f"save_run takes a folder, a Model and a result, but the second is a {type(model).__name__}."
        )
    return save_solution(out, model, _as_solution(model, result), overwrite)


def save_solution(
    out: str | Path,
    model: Model,
    solution: Solution,
    overwrite: bool,
    name: str = IN_MEMORY,
    digest: str | None = None,
) -> Reconstruction:
    """``name`` and ``digest`` are those of the input."""
    settings, stopwatch = model.settings, Stopwatch()
    output = replace(settings.output, overwrite=overwrite or settings.output.overwrite)
    stopwatch.seconds = model._seconds | {"solve": sum(each.seconds for each in solution.history)}
    with collected_warnings() as warnings:
        warnings += model._warnings
        if output.held_out_loss and name == IN_MEMORY:
            log.warning("output.held_out_loss has no effect, as only recon.run and recon.tune solve twice.")
        saved = Reconstruction.of(model, solution)
        if model.data.frames.leads:
            settings = replace(settings, solver=solution.settings or settings.solver)
            with new_run(out, output) as folder, replacing_the_run(folder) as new:
                replaces = bool(folder.listed("run.json"))
                RunWriter(saved, settings, stopwatch, name, digest, warnings, replaces).write(new)
    return saved


def _as_solution(model: Model, result: Solution | Tensor) -> Solution:
    data = model.data
    if isinstance(result, Solution):
        if result.shape != data.shape:
            raise ReconError(
                f"The solution has the shape {result.shape}, and this model {data.shape}. Is it another's?"
            )
        return result
    x, frames = model._checked(result).detach().flatten(0, 1), data.frames.new_store()
    if not x.isfinite().all():
        raise ReconError("The image holds NaN or infinity, so nothing is written.")
    for frame in data.frames.owned:
        frames[frame] = x[frame].to(data.device, torch.complex64, copy=True).resolve_conj()
    return Solution(frames, data.shape, [], "elsewhere", "none", 0, 0)
