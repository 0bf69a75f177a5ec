"""Each estimate of a model by itself. They do only as much of ``build_model``'s work as they need."""

import numpy as np
import torch

from recon.calibration.coil_maps import CoilMaps
from recon.calibration.motion.respiratory import supported
from recon.calibration.motion.result import Motion
from recon.calibration.roi import RegionOfInterest
from recon.gating import Gating
from recon.io.scan.raw import RawScan
from recon.model.assembly import follow_heart, measure_breathing
from recon.model.background import coarse_problem, solve_background, static_images
from recon.model.gated import gated_scan
from recon.model.given import checked
from recon.model.layout import ModelLayout, lay_out
from recon.model.posing import on_whole_grid
from recon.model.spokes import correct_spokes
from recon.settings import RunSettings


@torch.no_grad()
def estimate_roi(
    scan: RawScan, gating: Gating | None = None, settings: RunSettings | None = None
) -> RegionOfInterest | None:
    """The region of interest round what follows the cardiac phase in a coarse image; None if nothing does.

    Without a ``gating``, this and the other estimators gate the scan as a run would.
    """
    return _layout(scan, gating, settings or RunSettings()).roi


@torch.no_grad()
def estimate_coil_maps(
    scan: RawScan, gating: Gating | None = None, settings: RunSettings | None = None
) -> CoilMaps:
    """The virtual coils' maps from the centre of k-space of all spokes, after Walsh et al. (2000)."""
    settings = settings or RunSettings()
    layout = _layout(scan, gating, settings)
    if not layout.wants_region(moves=not layout.no_motion):
        return on_whole_grid(layout, settings, None).sensing.coil_maps
    store = correct_spokes(layout, settings, None, keep=True).store
    assert store is not None
    return coarse_problem(layout, store, settings, None)[1].coil_maps


@torch.no_grad()
def estimate_motion(
    scan: RawScan,
    gating: Gating | None = None,
    settings: RunSettings | None = None,
    roi: RegionOfInterest | None = None,
) -> Motion:
    """Bulk motion from the centre of k-space, and the heart's by registering its states and phases.

    The heart is sought in the scan, unless a ``roi`` is given.
    """
    settings = settings or RunSettings()
    layout = _layout(scan, gating, settings, roi)
    if layout.no_motion and layout.no_cardiac_motion:
        return Motion(layout.gated.bulk)
    store = correct_spokes(layout, settings, None, keep=True).store
    assert store is not None
    coarse, sensing = coarse_problem(layout, store, settings, None)
    static, magnitudes = static_images(layout, store, sensing, settings, None)
    breathing = measure_breathing(layout, magnitudes)
    if layout.no_cardiac_motion:
        return Motion(layout.gated.bulk, supported(breathing))
    _, beat = follow_heart(layout, breathing, solve_background(layout, coarse, static, settings, None))
    return Motion(layout.gated.bulk, supported(breathing), supported(beat))


@torch.no_grad()
def estimate_readout_weights(
    scan: RawScan, gating: Gating | None = None, settings: RunSettings | None = None
) -> np.ndarray:
    """(readouts,) 0 for a readout that is faulty or fits no position of the body, and otherwise 1."""
    settings = settings or RunSettings()
    return gated_scan(scan, settings, checked(scan, settings, gating)).weights


def _layout(
    scan: RawScan, gating: Gating | None, settings: RunSettings, roi: RegionOfInterest | None = None
) -> ModelLayout:
    return lay_out(gated_scan(scan, settings, checked(scan, settings, gating, roi=roi)), settings)
