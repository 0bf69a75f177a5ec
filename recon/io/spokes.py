"""Computing the radial trajectory of a file that holds none."""

import logging

import numpy as np

from recon.errors import ReconError
from recon.io.acquisitions import Protocol
from recon.io.grid import Trajectory
from recon.io.settings import TrajectorySettings
from recon.io.shots import SpokeOrder, find_shots, marked_shots
from recon.scan.phyllotaxis import phyllotaxis
from recon.scan.raw import Readouts

log = logging.getLogger(__name__)

_GOLDEN_STEP_DEG = 90 * (5**0.5 - 1)
_REMEDY = (
    "Give one with --trajectory, or set trajectory.kind to phyllotaxis (3D), radial or golden_radial (2D)."
)


def compute_trajectory(
    samples: Readouts, order: SpokeOrder, protocol: Protocol, options: TrajectorySettings
) -> Trajectory:
    """Full spokes k_i = (i - centre) u / oversampling, with the direction u of each readout's turn."""
    length = samples.shape[2]
    probe = np.flatnonzero(~order.navigator)
    # A fixed stride could fall in step with the shots.
    probe = np.sort(np.random.default_rng(0).choice(probe, min(len(probe), 400), replace=False))
    data = samples[probe].astype(complex)
    peak = int(np.median((abs(data) ** 2).sum(1).argmax(1)))
    if options.kind == "auto":
        _require_shots(order, protocol, options, length)
    if length < 4 or (not order.centre and abs(peak - length / 2) > length / 4):
        raise ReconError(
            "The file holds no trajectory, and its readouts are not full spokes through the centre of "
            "k-space, so none can be computed. Give one with --trajectory."
        )
    centre = order.centre if order.centre and 0 < order.centre < length else length // 2
    if options.kind in ("radial", "golden_radial"):
        step = _GOLDEN_STEP_DEG if options.kind == "golden_radial" else 180 / len(order.turn)
        step = options.angle_step_deg or step
        # Even steps divide the half circle among the spokes that were kept.
        turn = order.turn if options.kind == "golden_radial" else order.turn - order.turn[0]
        angle = np.radians(step) * turn
        directions = np.stack([np.cos(angle), np.sin(angle), 0 * angle], -1)
        origin = f"computed 2D radial, {step:.6g} degrees between spokes"
    else:
        shots, segments, turn = find_shots(order, protocol, options, probe, data, peak)
        directions = phyllotaxis(shots, segments, options.variant, options.si_readout)[turn]
        origin = f"computed {options.variant} phyllotaxis, {shots} shots of {segments} segments"
    # The header's matrix may count the discarded samples, or not.
    spans = [2 * max(centre + pre, length - centre + post) for pre, post in ((0, 0), order.discarded)]
    oversampling = options.oversampling or _oversampling(spans, protocol)
    radius = (np.arange(length) - centre) / oversampling
    extent = abs(directions).max(0) * abs(radius).max()
    log.warning(
        "Sequences differ in how they map their spokes to the read, phase and slice axes. Check left "
        "and right on a known object, and set trajectory.axis_order and trajectory.signs if they are wrong."
    )
    return Trajectory(
        lambda rows: directions[rows, None] * radius[:, None],
        -extent,
        extent,
        f"{origin}, {oversampling:.4g}-fold readout oversampling",
        computed=True,
    )


def _require_shots(order: SpokeOrder, protocol: Protocol, options: TrajectorySettings, length: int) -> None:
    if options.shots or options.segments or marked_shots(order):
        return
    if protocol.trajectory == "spectroscopy" or (protocol.matrix and protocol.matrix[1:] == (1, 1)):
        raise ReconError("The file is spectroscopy, without spatial encoding. Give an imaging scan.")
    if protocol.trajectory == "cartesian":
        raise ReconError(
            "The file holds no trajectory and its header says Cartesian, which is not reconstructed here. "
            f"If the header is wrong, as it is for Pulseq sequences, a trajectory is needed. {_REMEDY}"
        )
    raise ReconError(
        f"The file holds no trajectory, and its {len(order.turn):,} readouts of {length} samples are not "
        f"marked as the shots of a phyllotaxis (set trajectory.segments if they are). {_REMEDY}"
    )


def _oversampling(spans: list[int], protocol: Protocol) -> float:
    """Samples per cycle per field of view, for a symmetric spoke of one of ``spans`` samples."""
    if protocol.fov_mm and protocol.encoded_fov_mm and protocol.encoded_samples in spans:
        stated = protocol.encoded_fov_mm / protocol.fov_mm[0]
        if stated > 1:
            return stated
    if not protocol.matrix:
        raise ReconError(
            "The file states no matrix, so the spacing of samples along a spoke is unknown. "
            "Set trajectory.oversampling, which is usually 2."
        )
    for span in spans:
        ratio = span / protocol.matrix[0]
        if round(ratio) >= 1 and abs(ratio / round(ratio) - 1) < 0.05:
            return float(round(ratio))
    raise ReconError(
        f"Spokes of {spans[0]} samples do not fit the header's matrix of {protocol.matrix[0]}. "
        "Set trajectory.oversampling, which is usually 2."
    )
