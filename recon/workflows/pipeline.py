"""The ways from a scan to its model, and to its image."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from recon.calibration.coil_maps import CoilMaps
from recon.calibration.motion.result import Motion
from recon.calibration.roi import RegionOfInterest
from recon.gating import Gating
from recon.io.scan.raw import RawScan
from recon.io.scan.screening import Screening
from recon.learning.weights import with_learned_weights
from recon.model.assembly import assemble
from recon.model.gated import GatedScan, gated_scan, screened_scan
from recon.model.given import checked
from recon.model.model import Model
from recon.model.recovery import within_device_memory
from recon.runtime.machine import Stopwatch, collected_warnings
from recon.settings import RunSettings
from recon.workflows.run.job import open_job, solved
from recon.workflows.run.judging import held_out_facts
from recon.workflows.run.results import Reconstruction


def build_model(
    scan: RawScan,
    settings: RunSettings | None = None,
    *,
    gating: Gating | None = None,
    coil_maps: CoilMaps | Tensor | np.ndarray | None = None,
    roi: RegionOfInterest | Sequence[slice] | np.ndarray | None = None,
    motion: Motion | None = None,
    readout_weights: np.ndarray | Tensor | None = None,
    first_image: Tensor | np.ndarray | None = None,
    screening: Screening | None = None,
    scratch: str | Path | None = None,
) -> Model:
    """The problem that a run solves for a scan. Each estimate that is not given is made from the scan.

    Giving one leaves every correction on.

    Parameters
    ----------
    coil_maps
        A plain (channels, x, y, z) array lies on the image's grid. The image has the brightness that the maps
        stand for, before its bias field is evened out.
    roi
        Three slices of the image's voxels will do, or a mask, whose box is taken.
    readout_weights
        (readouts,) how much each counts, from 0 to 1. Larger ones are divided by their largest.
    first_image
        What ``Model.from_image`` takes.
    screening
        Which readouts and channels to leave out, in place of what ``recon.screen`` finds.
    scratch
        The folder for what does not fit the memory budget; by default the system's temporary one.
    """
    settings, stopwatch = settings or RunSettings(), Stopwatch()
    folder = None if scratch is None else Path(scratch).expanduser()
    with collected_warnings() as warnings:
        given = checked(
            scan, settings, gating, coil_maps, roi, motion, readout_weights, first_image, screening
        )
        with stopwatch("screen"):
            scan = screened_scan(scan, settings, screening)
        with stopwatch("gate"):
            gated = gated_scan(scan, settings, given)
        with stopwatch("prepare"):
            model = within_device_memory(
                lambda each: with_learned_weights(gated, each, folder, None), settings
            )
    return replace(model, _warnings=tuple(warnings), _seconds=stopwatch.seconds)


def run(
    path: str | Path | RawScan,
    out: str | Path,
    settings: RunSettings | None = None,
    trajectory_file: str | Path | None = None,
    *,
    gating: Gating | None = None,
) -> Reconstruction:
    """Reconstruct a scan into the folder ``out``, continuing a run that was cut short there.

    The scan is a file, or a ``RawScan``. ``gating`` replaces its own. Under ``torchrun`` the ranks share the
    work.
    """
    with open_job(path, out, settings or RunSettings(), trajectory_file, gating) as job:
        return job.finish(held_out_facts(job))


def reconstruct(
    scan: RawScan, settings: RunSettings | None = None, gating: Gating | None = None
) -> Reconstruction:
    """Reconstruct a scan that is already open, and write nothing. ``gating`` replaces the scan's own."""
    settings = settings or RunSettings()
    gated = gated_scan(scan, settings, checked(scan, settings, gating))
    return solved(gated, settings, Stopwatch())


def prepare(
    scan: RawScan, gating: Gating, settings: RunSettings | None = None, scratch: Path | None = None
) -> Model:
    """The model on all of the header's grid, as the paper poses it. A solution times its scale is the image.

    It is ``build_model`` without what would take a solution off that grid: the region of interest, motion
    and the bias field. What does not fit the memory budget goes to the folder ``scratch``, by default the
    system's temporary one.
    """
    settings = settings or RunSettings()
    gating = checked(scan, settings, gating).gating or gating
    return assemble(GatedScan(screened_scan(scan, settings), gating), settings, scratch, on_header=True)[0]
