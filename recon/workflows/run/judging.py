"""How well a run's settings predict spokes that its solver does not get."""

import json
import logging
from dataclasses import replace
from pathlib import Path

import torch

from recon.atomic import replace_text
from recon.errors import ReconError
from recon.io.files import read_json
from recon.learning.holdout import hold_out, prediction_error
from recon.learning.settings import HoldOutSettings
from recon.learning.weights import WeightModel, weighted_by
from recon.model.gated import GatedScan
from recon.runtime import machine, processes
from recon.settings import RunSettings
from recon.solvers import Measurements
from recon.workflows.run.job import Job

log = logging.getLogger(__name__)


def held_out_facts(job: Job) -> dict[str, float | None]:
    """For ``output.held_out_loss``: a second reconstruction, which always leaves the same spokes out."""
    if not job.settings.output.held_out_loss:
        return {}
    kept = job.workspace / "held_out.json"
    if (loss := processes.agreed(lambda: read_json(kept) if kept.exists() else None)) is not None:
        return {"held_out_loss": loss}
    log.info(
        "For the held-out loss, reconstructing without %.0f %% of the spokes.", 100 * HoldOutSettings().share
    )
    try:
        with job.stopwatch("held_out"):
            loss = _loss(replace(job.gated, on_survey=lambda _: None), job.settings, job.workspace)
    except ReconError as error:
        log.warning("There is no held-out loss. %s", error)
        return {"held_out_loss": None}
    machine.return_freed_memory()
    if job.folder is not None:
        replace_text(kept, json.dumps(loss))
    return {"held_out_loss": loss}


@torch.no_grad()
def _loss(gated: GatedScan, settings: RunSettings, scratch: Path) -> float:
    learned = WeightModel.load(settings.weights_file) if settings.weights_file else None
    model, held = hold_out(gated, settings, HoldOutSettings(), range(len(gated.used.frames())), scratch)
    whole = model.data
    unseen = Measurements(whole.matrix, whole.frames, whole.coil_maps, whole.backend, whole.tolerance)
    unseen.warps, unseen.cardiac_warp = whole.warps, whole.cardiac_warp
    for frame in whole.frames.owned:
        unseen.set_frame(frame, *held[frame])
    return float(prediction_error(unseen, weighted_by(learned, model).solve().frames))
