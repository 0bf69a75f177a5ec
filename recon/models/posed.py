"""A problem as it is posed, on the whole grid or in the heart's region, before it becomes a model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from recon.models.memory import Budget
from recon.models.region import Region
from recon.models.sensing import Sensing
from recon.solvers import Measurements

#: From positions of readouts, used or held out, to the arguments of ``Measurements.set_frame``.
Read = Callable[[np.ndarray], tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class Posed:
    """Measurements that are complete.

    Attributes
    ----------
    gridded
        (x, y, z) the time-averaged image, on their grid.
    noise
        In the region, as a share of the blood's signal.
    """

    data: Measurements
    budget: Budget
    sensing: Sensing
    gridded: Tensor
    read: Read
    region: Region | None = None
    noise: float | None = None
