"""Linear maps as torch modules. Images have the axes (cardiac, respiratory, x, y, z)."""

from recon.operators.base import FixedOperator, Identity, LinearOperator
from recon.operators.block_row import BlockRow
from recon.operators.coils import CoilSensing
from recon.operators.crop import Crop
from recon.operators.diagonal import DensityWeighting, PhaseRamp, Signal
from recon.operators.differences import (
    CardiacDifference,
    FiniteDifference,
    RespiratoryDifference,
    SpatialDifference,
)
from recon.operators.frames import Framewise
from recon.operators.motion import Deformation
from recon.operators.nufft import NUFFT, Toeplitz
from recon.operators.resample import Resample
from recon.operators.warp import CardiacWarp, Warp

__all__ = [
    "NUFFT",
    "BlockRow",
    "CardiacDifference",
    "CardiacWarp",
    "CoilSensing",
    "Crop",
    "Deformation",
    "DensityWeighting",
    "FiniteDifference",
    "FixedOperator",
    "Framewise",
    "Identity",
    "LinearOperator",
    "PhaseRamp",
    "Resample",
    "RespiratoryDifference",
    "Signal",
    "SpatialDifference",
    "Toeplitz",
    "Warp",
]
