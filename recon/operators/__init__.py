"""Linear maps as torch modules. Images have the axes (cardiac, respiratory, x, y, z)."""

from recon.operators.base import FixedOperator, Identity, LinearOperator
from recon.operators.coils import CoilSensing
from recon.operators.crop import Crop
from recon.operators.diagonal import DensityWeighting, PhaseRamp
from recon.operators.differences import (
    CardiacDifference,
    FiniteDifference,
    RespiratoryDifference,
    SpatialDifference,
)
from recon.operators.frames import Framewise
from recon.operators.nufft import NUFFT, Toeplitz
from recon.operators.resample import Resample
from recon.operators.warp import CardiacWarp, Warp

__all__ = [
    "NUFFT",
    "CardiacDifference",
    "CardiacWarp",
    "CoilSensing",
    "Crop",
    "DensityWeighting",
    "FiniteDifference",
    "FixedOperator",
    "Framewise",
    "Identity",
    "LinearOperator",
    "PhaseRamp",
    "Resample",
    "RespiratoryDifference",
    "SpatialDifference",
    "Toeplitz",
    "Warp",
]
