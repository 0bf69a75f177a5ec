"""What a user can tell the readers about a file that does not say it itself."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from recon.errors import ReconError, require_choice
from recon.io.limits import MAX_MATRIX, MAX_READOUTS
from recon.io.scan.phyllotaxis import VARIANTS

UNITS = ("cycles_per_fov", "cycles_per_voxel", "radians")

KINDS = ("auto", "phyllotaxis", "radial", "golden_radial")
ROLES = ("coil", "readout", "sample", "cardiac", "respiratory", "partition")


def _require_positive(name: str, value: float | None, limit: float = math.inf) -> None:
    if value is not None and not (0 < value <= limit and math.isfinite(value)):
        bound = f" and at most {limit:,}" if limit < math.inf else ""
        raise ReconError(f"{name}={value} is out of range. Give a number above 0{bound}.")


def _one_or_each_axis(name: str, value: Any, kind: type, limit: float) -> Any:
    """None, a number of that kind, or a list of two or three."""
    if value is None:
        return None
    is_one = isinstance(value, Real | str)
    try:
        numbers = [
            math.nan if isinstance(each, bool) else float(each) for each in ([value] if is_one else value)
        ]
    except (TypeError, ValueError, OverflowError):
        numbers = []
    if len(numbers) not in ((1,) if is_one else (2, 3)) or (
        kind is int and any(each % 1 for each in numbers)
    ):
        whole = "whole " if kind is int else ""
        raise ReconError(
            f"{name}={value} must be a {whole}number, or one for each axis, such as [192,192,40]."
        )
    for each in numbers:
        _require_positive(name, kind(each), limit)
    return kind(numbers[0]) if is_one else [kind(each) for each in numbers]


@dataclass
class TrajectorySettings:
    """How to read a stored trajectory, or compute a missing one.

    Attributes
    ----------
    units
        Of a stored trajectory: ``auto``, ``cycles_per_fov``, ``cycles_per_voxel`` or ``radians`` (per voxel).
    scale
        Multiplies a stored trajectory first, to bring other units to one of those.
    kind
        ``auto`` takes the stored trajectory, or else computes a phyllotaxis. ``phyllotaxis``, ``radial`` (2D,
        even steps over 180 degrees) and ``golden_radial`` (2D, steps of 111.25 degrees) are always computed.
    variant, shots, segments, si_readout
        Of the phyllotaxis. Shots and segments default to what the file's counters show.
    angle_step_deg
        The angle between 2D spokes. By default the data choose among the usual ones.
    oversampling
        Samples per cycle per field of view along a computed spoke; by default from the header.
    axis_order, signs
        Read, phase and slice coordinates are ``signs[i]`` times the trajectory's column ``axis_order[i]``.
    conjugate
        Whether to conjugate the samples, which mirrors all three axes. By default Siemens data are.
    flip_reversed
        Whether readouts that are flagged as reversed run against a trajectory that is not stored with them.
        By default they do, unless that is a Pulseq sequence or itself runs back and forth.
    recentre
        Move the image's centre from the magnet's to the header's position, where the sequence did not.
    """

    units: str = "auto"
    scale: float = 1.0
    kind: str = "auto"
    variant: str = "original"
    shots: int | None = None
    segments: int | None = None
    si_readout: bool = True
    angle_step_deg: float | None = None
    oversampling: float | None = None
    axis_order: str = "xyz"
    signs: list[int] = field(default_factory=lambda: [1, 1, 1])
    conjugate: bool | None = None
    flip_reversed: bool | None = None
    recentre: bool = False

    def __post_init__(self) -> None:
        require_choice("trajectory.units", self.units, "auto", *UNITS)
        require_choice("trajectory.kind", self.kind, *KINDS)
        require_choice("trajectory.variant", self.variant, *VARIANTS)
        require_choice("trajectory.axis_order", self.axis_order, "xyz", "xzy", "yxz", "yzx", "zxy", "zyx")
        _require_positive("trajectory.scale", self.scale)
        _require_positive("trajectory.oversampling", self.oversampling)
        _require_positive("trajectory.shots", self.shots, MAX_READOUTS)
        _require_positive("trajectory.segments", self.segments, MAX_READOUTS)
        if self.angle_step_deg is not None:
            _require_positive("trajectory.angle_step_deg", abs(self.angle_step_deg), 360)
        if len(self.signs) != 3 or any(sign not in (-1, 1) for sign in self.signs):
            raise ReconError(f"trajectory.signs={self.signs} must be three of 1 or -1, such as [1,-1,1].")

    @property
    def order(self) -> list[int]:
        """The columns that lie along the read, phase and slice axes."""
        return ["xyz".index(letter) for letter in self.axis_order]


@dataclass
class SelectSettings:
    """Which part of a scanner file to use, counted from 0. The default measurement is the last.

    ``echoes`` is how many follow each other where no counter labels them. ``contrast`` then chooses one.
    """

    measurement: int | None = None
    encoding: int | None = None
    slice: int | None = None
    contrast: int | None = None
    set: int | None = None
    echoes: int | None = None

    def __post_init__(self) -> None:
        _require_positive("select.echoes", self.echoes, 2**16)
        for name, value in vars(self).items():
            if value is not None and value < 0:
                raise ReconError(f"select.{name}={value} is negative. Count from 0.")


@dataclass
class ArraySettings:
    """Names of arrays in a workspace (.mat, .npz), and the meaning of the k-space array's axes.

    Attributes
    ----------
    kspace, trajectory
        Needed only where the choice is not plain.
    coil_maps, density, time, bins, noise
        Used only if named: sensitivities, weights, seconds per readout, the cardiac and respiratory bin of
        each readout counted from 0, and noise samples of each coil.
    axes
        One of ``coil``, ``readout``, ``sample``, ``cardiac``, ``respiratory``, ``partition`` for each axis of
        k-space that is longer than 1. By default they are found from the trajectory's shape.
    """

    kspace: str | None = None
    trajectory: str | None = None
    coil_maps: str | None = None
    density: str | None = None
    time: str | None = None
    bins: str | None = None
    noise: str | None = None
    axes: list[str] | None = None

    def __post_init__(self) -> None:
        if self.axes is None:
            return
        for role in self.axes:
            require_choice("arrays.axes", role, *ROLES)
        single = [role for role in self.axes if role != "readout"]
        if "sample" not in single or len(set(single)) < len(single):
            raise ReconError(f"arrays.axes={self.axes} must name sample, and nothing but readout twice.")


@dataclass
class ReadSettings:
    """Settings of `read_scan`.

    Attributes
    ----------
    matrix
        Voxels along the longest axis, or a list of them for each axis. Where the header states a matrix, the
        field of view is kept.
    fov_mm
        Field of view along the first axis, or a list. It sets the size of a voxel.
    tr_ms
        Time from one readout to the next; replaces the file's clock.
    tick_ms
        Unit of the file's time stamps; by default 2.5 ms, unless the header's TR shows 1 ms or 1 us.
    coil_maps_file, density_file
        Array files with the user's own coil sensitivities and density weights.
    noise_file
        A scanner file with the noise scan, or an array of each coil's noise.
    trim_samples
        How many samples to leave out at the start and at the end of every readout.
    """

    # OmegaConf has no type for a number or a list.
    matrix: Any = None
    fov_mm: Any = None
    tr_ms: float | None = None
    tick_ms: float | None = None
    coil_maps_file: str | None = None
    density_file: str | None = None
    trajectory: TrajectorySettings = field(default_factory=TrajectorySettings)
    select: SelectSettings = field(default_factory=SelectSettings)
    arrays: ArraySettings = field(default_factory=ArraySettings)
    noise_file: str | None = field(default=None, kw_only=True)
    trim_samples: list[int] = field(default_factory=lambda: [0, 0], kw_only=True)

    def __post_init__(self) -> None:
        self.matrix = _one_or_each_axis("matrix", self.matrix, int, MAX_MATRIX)
        self.fov_mm = _one_or_each_axis("fov_mm", self.fov_mm, float, math.inf)
        for name in ("tr_ms", "tick_ms"):
            _require_positive(name, getattr(self, name))
        if len(self.trim_samples) != 2 or min(self.trim_samples) < 0:
            raise ReconError(
                f"trim_samples={self.trim_samples} must be two numbers of samples, such as [2,2]."
            )
        if 1 in (self.matrix[:2] if isinstance(self.matrix, list) else [self.matrix]):
            raise ReconError(f"matrix={self.matrix} is no image. Give the voxels along an axis, such as 64.")

    def grid(self) -> tuple[int, int, int] | None:
        """``matrix`` for each axis. One number is a cube, and two are a slice."""
        if self.matrix is None:
            return None
        x, y, z = (*self.matrix, 1)[:3] if isinstance(self.matrix, list) else (self.matrix,) * 3
        return x, y, z
