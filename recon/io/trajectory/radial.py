"""Computing the radial trajectory of a file that holds none."""

import logging
from contextlib import suppress

import numpy as np

from recon.errors import ReconError
from recon.io.acquisitions import Protocol
from recon.io.disk_array import LazyReadouts, random_rows
from recon.io.scan.phyllotaxis import phyllotaxis
from recon.io.scan.raw import Readouts
from recon.io.scan.tones import find_tones, rows_to_search
from recon.io.settings import TrajectorySettings
from recon.io.trajectory.angles import Crossing, choose_scheme, recognise_scheme
from recon.io.trajectory.shots import SpokeOrder, find_shots, marked_shots
from recon.io.trajectory.source import Trajectory

log = logging.getLogger(__name__)

_REMEDY = (
    "Give one with --trajectory, or set trajectory.kind to phyllotaxis (3D), radial or golden_radial (2D)."
)


def compute_trajectory(
    samples: Readouts, order: SpokeOrder, protocol: Protocol, options: TrajectorySettings
) -> Trajectory:
    """Full spokes k_i = (i - centre) u / oversampling, with the direction u that the counters give."""
    length, is_stack = samples.shape[2], order.partition is not None and bool(np.ptp(order.partition))
    examples = _examples(~order.navigator)
    data = samples[examples].astype(complex)
    peak = int(np.median((abs(data) ** 2).sum(1).argmax(1)))
    are_full = length >= 4 and bool(order.centre or abs(peak - length / 2) <= length / 4)
    centre = order.centre if order.centre and 0 < order.centre < length else length // 2
    # The header's matrix may count the discarded samples, or not.
    spans = [2 * max(centre + pre, length - centre + post) for pre, post in ((0, 0), order.discarded)]

    def crossing() -> tuple[np.ndarray, Crossing]:
        """Of a stack, only the spokes of the central partition pass through k = 0."""
        rows = _examples(~order.navigator & (order.partition == 0)) if is_stack else examples
        spokes = samples[rows].astype(complex) if is_stack else data
        return rows, Crossing(spokes, centre, options.oversampling or _oversampling(spans, protocol))

    scheme = None
    if options.kind == "auto":
        is_flat = is_stack or bool(protocol.matrix and protocol.matrix[2] == 1 < protocol.matrix[1])
        if is_flat and are_full and not (options.shots or options.segments):
            with suppress(ReconError):  # a header that fits no spokes is explained below
                scheme = recognise_scheme(order, protocol, *crossing())
        if scheme is None:
            _require_shots(order, protocol, options, length)
    if not are_full:
        raise ReconError(
            "The file holds no trajectory, and its readouts are not full spokes through the centre of "
            "k-space, so none can be computed. Give one with --trajectory."
        )
    if options.kind in ("radial", "golden_radial"):
        scheme = choose_scheme(order, protocol, options, *crossing())
    if scheme is not None:
        angle = scheme.angles()
        directions = np.stack([np.cos(angle), np.sin(angle), 0 * angle], -1)
        origin = f"computed 2D radial, {scheme}"
    else:
        shots, segments, turn = find_shots(order, protocol, options, examples, data, peak)
        directions = phyllotaxis(shots, segments, options.variant, options.si_readout)[turn]
        origin = f"computed {options.variant} phyllotaxis, {shots} shots of {segments} segments"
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


def without_tones(samples: Readouts) -> Readouts:
    """The samples without a Pilot Tone, which would hide the echo from the checks of the trajectory."""
    model = find_tones(samples[rows_to_search(samples.shape)])
    if not model.lines and not model.stored:
        return samples
    rows = np.arange(samples.shape[0])
    return LazyReadouts(
        lambda some: model.removed_from(samples[some]), samples.shape[1:], np.complex64, "samples", rows
    )


def _examples(wanted: np.ndarray) -> np.ndarray:
    return np.flatnonzero(wanted)[random_rows(int(wanted.sum()), 400)]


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
