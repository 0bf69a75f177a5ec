"""Computing the radial trajectory of a file that holds none."""

import logging
from dataclasses import dataclass

import numpy as np

from recon.errors import ReconError
from recon.io.acquisitions import Protocol
from recon.io.grid import Trajectory
from recon.io.limits import MAX_READOUTS, check_count
from recon.io.settings import TrajectorySettings
from recon.scan.phyllotaxis import VARIANTS, phyllotaxis
from recon.scan.raw import Readouts

log = logging.getLogger(__name__)

_GOLDEN_STEP_DEG = 90 * (5**0.5 - 1)
_REMEDY = (
    "Give one with --trajectory, or set trajectory.kind to phyllotaxis (3D), radial or golden_radial (2D)."
)


@dataclass(frozen=True, eq=False)
class SpokeOrder:
    """What a file shows of the order of its spokes.

    Attributes
    ----------
    turn
        (readouts,) each readout's position among all that were played, dummy scans included.
    segment, navigator
        (readouts,) the segment counter, and the navigator flag.
    centre
        The sample at k = 0, if the file states it.
    """

    turn: np.ndarray
    segment: np.ndarray
    navigator: np.ndarray
    centre: int | None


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
        shots, segments, turn = _shots(order, protocol, options)
        directions = phyllotaxis(shots, segments, options.variant, options.si_readout)[turn]
        origin = f"computed {options.variant} phyllotaxis, {shots} shots of {segments} segments"
        _check_against_data(data, peak, turn[probe], shots, segments, options)
    oversampling = options.oversampling or _oversampling(2 * max(centre, length - centre), protocol)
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
    if options.shots or options.segments or _shots_of_counter(order) or _shots_of_flags(order):
        return
    if protocol.trajectory == "spectroscopy":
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


def _shots_of_counter(order: SpokeOrder) -> tuple[int, np.ndarray] | None:
    """The segments per shot and each readout's turn, if the counter counts shots or their readouts."""
    counter = order.segment.astype(int)
    starts = np.flatnonzero(np.diff(counter)) + 1
    if len(starts) < 2:
        return None
    segments = int(order.turn[starts[1]] - order.turn[starts[0]])
    turn = order.turn - order.turn[starts[0]] + counter[starts[0]] * segments
    if segments > 1 and np.array_equal(turn // segments, counter):
        return segments, turn
    segments = int(counter.max()) + 1
    if 2 < segments <= len(counter) // 2 and np.array_equal(order.turn % segments, counter):
        return segments, order.turn
    return None


def _shots_of_flags(order: SpokeOrder) -> tuple[int, np.ndarray] | None:
    turns = order.turn[order.navigator]
    gaps = np.unique(np.diff(turns))
    return (int(gaps[0]), order.turn) if len(gaps) == 1 and gaps[0] > 1 and turns[0] % gaps[0] == 0 else None


def _shots(order: SpokeOrder, protocol: Protocol, options: TrajectorySettings) -> tuple[int, int, np.ndarray]:
    found = _shots_of_counter(order) or _shots_of_flags(order)
    segments, turn = found or (0, order.turn)
    if options.segments and options.segments != segments:
        if found:
            log.warning(
                "The file shows %d segments; using trajectory.segments=%d.", segments, options.segments
            )
        segments, turn = options.segments, order.turn
    played = int(turn[-1]) + 1
    if not segments and options.shots and played % options.shots == 0:
        segments = played // options.shots
    if not segments:
        raise ReconError(
            f"The file does not show how its {played:,} readouts form shots. "
            "Set trajectory.segments to the readouts in a shot, the SI readout included."
        )
    shots = -(-played // segments)
    # A scan that was stopped early still follows the spiral that was planned.
    if options.shots:
        shots = options.shots
    elif protocol.shots and protocol.shots > shots and np.array_equal(turn // segments, order.segment):
        log.warning("The scan holds %d of the %d shots that its header planned.", shots, protocol.shots)
        shots = protocol.shots
    elif played % segments:
        raise ReconError(
            f"{played:,} readouts are no whole number of shots of {segments} segments. If the scan was "
            "stopped early, set trajectory.shots to the number planned; otherwise check trajectory.segments."
        )
    if shots * segments < played:
        raise ReconError(
            f"{shots} shots of {segments} segments are fewer than the file's {played:,} readouts. "
            "Check trajectory.shots and trajectory.segments."
        )
    check_count("readouts", shots * segments, MAX_READOUTS)
    return shots, segments, turn


def _oversampling(span: int, protocol: Protocol) -> float:
    """Samples per cycle per field of view, for a spoke that would have ``span`` samples if symmetric."""
    if protocol.fov_mm and protocol.encoded_fov_mm and protocol.encoded_samples == span:
        stated = protocol.encoded_fov_mm / protocol.fov_mm[0]
        if stated > 1:
            return stated
    if not protocol.matrix:
        raise ReconError(
            "The file states no matrix, so the spacing of samples along a spoke is unknown. "
            "Set trajectory.oversampling, which is usually 2."
        )
    ratio = span / protocol.matrix[0]
    if round(ratio) < 1 or abs(ratio / round(ratio) - 1) > 0.1:
        raise ReconError(
            f"Spokes of {span} samples do not fit the header's matrix of {protocol.matrix[0]}. "
            "Set trajectory.oversampling, which is usually 2."
        )
    return float(round(ratio))


def _check_against_data(
    data: np.ndarray, peak: int, turn: np.ndarray, shots: int, segments: int, options: TrajectorySettings
) -> None:
    """Next to k = 0 the signal is a smooth function of direction, but only of the true direction."""
    imaging = turn % segments >= options.si_readout
    if imaging.sum() < 100 or not 0 < peak < data.shape[2] - 1:
        return
    data, turn = data[imaging], turn[imaging]
    # Dividing by the centre's size removes the approach to the steady state.
    slope = data[..., peak + 1] - data[..., peak - 1]
    slope /= np.maximum(np.linalg.norm(data[..., peak], axis=1, keepdims=True), 1e-300)
    slope -= slope.mean(0)

    def unexplained(variant: str) -> float:
        u = phyllotaxis(shots, segments, variant, options.si_readout)[turn]
        basis = np.column_stack([u, (u[:, :, None] * u[:, None]).reshape(-1, 9)])
        residual = slope - basis @ np.linalg.lstsq(basis, slope, rcond=1e-8)[0]
        return float(np.sum(abs(residual) ** 2) / max(np.sum(abs(slope) ** 2), 1e-300))

    misfit = {variant: unexplained(variant) for variant in VARIANTS}
    best = min(misfit, key=misfit.__getitem__)
    if misfit[best] < 0.5 * misfit[options.variant]:
        problem = f"fit the {best} phyllotaxis, not the {options.variant} one. Set trajectory.variant={best}"
    elif misfit[options.variant] > 0.8:
        problem = (
            f"do not fit a phyllotaxis of {shots} shots of {segments} segments. "
            "Check trajectory.shots and trajectory.segments, or give --trajectory"
        )
    else:
        return
    if options.kind == "auto":
        raise ReconError(
            f"The file holds no trajectory, and its data {problem}. trajectory.kind=phyllotaxis skips this."
        )
    log.warning("The data %s.", problem)
