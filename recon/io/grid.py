"""Settling the image grid and the trajectory's units together, since each depends on the other."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from recon.errors import ReconError
from recon.io.acquisitions import Protocol
from recon.io.lazy import LazyReadouts, require_finite
from recon.io.limits import MAX_MATRIX, check_matrix
from recon.io.settings import ReadSettings
from recon.scan.geometry import Geometry
from recon.scan.units import ASK, FILL, band_fill, infer_units, to_cycles_per_fov

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A trajectory in the units and axes of its source.

    Attributes
    ----------
    fetch
        Returns (rows, samples, 2 or more columns) for ascending rows of the scan.
    low, high
        (3,) the range of each column.
    origin
        Where it comes from, in words.
    units
        Where the source fixes them. A computed trajectory is exact, and is never scaled.
    """

    fetch: Callable[[np.ndarray], np.ndarray]
    low: np.ndarray
    high: np.ndarray
    origin: str
    units: str | None = None
    computed: bool = False


def settle_grid(
    trajectory: Trajectory, positions: np.ndarray, protocol: Protocol, settings: ReadSettings
) -> tuple[LazyReadouts, Geometry]:
    """Return the trajectory in cycles per field of view, and a grid that is not yet placed in the patient."""
    options = settings.trajectory
    require_finite(np.array([trajectory.low, trajectory.high]), "trajectory")
    if protocol.matrix:
        check_matrix(protocol.matrix)
    if trajectory.computed:
        protocol = _isotropic(protocol, bool(trajectory.high[2]))
    gain = np.full(3, 1.0 if trajectory.computed else options.scale)
    if _is_planar(trajectory, protocol):
        gain[2] = 0
    order = ["xyz".index(letter) for letter in options.axis_order]
    extent = (np.maximum(-trajectory.low, trajectory.high) * gain)[order]
    if not extent[:2].all():
        raise ReconError(
            "The trajectory does not span the read and phase axes, so the data hold no image. "
            "Check the trajectory and trajectory.axis_order, or set trajectory.kind to compute one."
        )
    line = trajectory.fetch(np.array([len(positions) // 2]))[0, :, :3]
    steps = np.linalg.norm(np.diff(line * gain[: line.shape[1]], axis=0), axis=1)
    step = float(np.median(steps)) if len(steps) else 0.0
    units, native = _units_and_matrix(trajectory, extent, step, protocol, settings)
    factor = gain[order] * options.signs * to_cycles_per_fov(units, native)
    log.info("Trajectory: %s%s.", trajectory.origin, "" if trajectory.computed else f", in {units}")

    def fetch(rows: np.ndarray) -> np.ndarray:
        stored = trajectory.fetch(rows)
        points = np.zeros((*stored.shape[:2], 3), np.float32)
        for axis, column in enumerate(order):
            if factor[axis]:
                points[..., axis] = stored[..., column] * factor[axis]
        return points

    points = LazyReadouts(fetch, (len(line), 3), np.float32, "trajectory", positions)
    return points, _geometry(native, protocol, settings)


def _isotropic(protocol: Protocol, is_3d: bool) -> Protocol:
    """Computed spokes are equally long in every direction, so they cover a square or a cube."""

    def spread(values: tuple | None) -> tuple | None:
        return values and (values[0], values[0], values[0] if is_3d else values[2])

    return replace(protocol, matrix=spread(protocol.matrix), fov_mm=spread(protocol.fov_mm))


def _is_planar(trajectory: Trajectory, protocol: Protocol) -> bool:
    extent = np.maximum(-trajectory.low, trajectory.high)
    if extent[2] <= 1e-6 * extent.max():
        return True
    if trajectory.computed or not protocol.matrix or protocol.matrix[2] > 1:
        return False
    if trajectory.low[2] >= 0:
        log.warning("The scan is 2D, so the trajectory's third column (weights or time) is not used.")
    return bool(trajectory.low[2] >= 0)


def _units_and_matrix(
    trajectory: Trajectory, extent: np.ndarray, step: float, protocol: Protocol, settings: ReadSettings
) -> tuple[str, np.ndarray]:
    """The units, and the matrix that they refer to: the header's, else the user's, else one that fits."""
    matrix = None
    if protocol.matrix:
        matrix = np.array(protocol.matrix)
        if extent[2] and matrix[2] == 1:
            log.warning("The header states one slice, but the trajectory is 3D. Assuming a cube.")
            matrix[:] = matrix[0]
    elif settings.matrix:
        matrix = np.full(3, settings.matrix)
    units = settings.trajectory.units
    if trajectory.computed:
        units = "cycles_per_fov"
    elif units == "auto":
        units = trajectory.units or infer_units(extent, step, matrix)
        if units != "cycles_per_fov":
            _check_voxel_size(protocol)
    if matrix is None:
        if units != "cycles_per_fov":
            raise ReconError(
                f"The trajectory is in {units}, which does not tell the size of the image. Set matrix=N."
            )
        matrix = 2 * np.ceil(np.clip(extent - 1e-3, 1, 100 * MAX_MATRIX)).astype(int)
        # Few spokes come close to any one axis, so nearly equal extents mean a cube.
        matrix[matrix >= 0.8 * matrix.max()] = matrix.max()
    if not extent[2]:
        matrix[2] = 1
    fill = band_fill(extent, units, matrix)
    if fill < 0.1 or (fill > 2.2 and (units != "cycles_per_fov" or protocol.matrix)):
        raise ReconError(
            f"Taken as {units}, the trajectory spans {fill:.3g} times the band of a matrix of "
            f"{matrix.max()}. Check the matrix. {ASK}"
        )
    if not FILL[0] <= fill <= FILL[1]:
        log.warning("The trajectory spans %.2f times the band of a matrix of %d.", fill, matrix.max())
    return units, matrix


def _check_voxel_size(protocol: Protocol) -> None:
    """Units per voxel are plain only if the encoded and the reconstructed voxel are the same."""
    if not (protocol.matrix and protocol.fov_mm and protocol.encoded_samples and protocol.encoded_fov_mm):
        return
    ratio = protocol.fov_mm[0] / protocol.matrix[0] * protocol.encoded_samples / protocol.encoded_fov_mm
    advice = f"If it means the encoded voxel, set trajectory.units and trajectory.scale={ratio:.4g}"
    if ratio < 0.95:
        raise ReconError(
            "The trajectory is per voxel, but the header's image is finer than what was encoded. "
            f"{advice}; otherwise set trajectory.units alone."
        )
    if ratio > 1.05:
        log.warning("Assuming that the trajectory is per voxel of the header's image. %s.", advice)


def _geometry(native: np.ndarray, protocol: Protocol, settings: ReadSettings) -> Geometry:
    fov = np.array(protocol.fov_mm or native, float)
    if protocol.matrix and protocol.matrix[2] == 1 and native[2] > 1:
        fov[:] = fov[0]
    if settings.fov_mm:
        is_thickness = (native == 1) & (protocol.fov_mm is not None)
        fov = np.where(is_thickness, fov, fov * settings.fov_mm / fov[0])
    elif protocol.fov_mm is None:
        log.warning("The file states no field of view. Assuming voxels of 1 mm; set fov_mm for true sizes.")
    matrix = native
    if settings.matrix:
        matrix = np.where(native == 1, 1, np.maximum(2, np.round(native * settings.matrix / native.max())))
    x, y, z = map(int, matrix)
    check_matrix((x, y, z))
    return Geometry((x, y, z), (float(fov[0]), float(fov[1]), float(fov[2])))
