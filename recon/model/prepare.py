"""The model on the header's grid, as the paper poses it."""

from dataclasses import dataclass, field
from pathlib import Path

from torch import Tensor

from recon.gating import Gating
from recon.io.scan.raw import RawScan
from recon.model.assembly import assemble
from recon.model.gated import GatedScan, screened_scan
from recon.model.given import checked
from recon.model.model import Model
from recon.model.posing import Read
from recon.settings import RunSettings
from recon.solvers import Measurements


@dataclass(frozen=True, eq=False)
class Prepared:
    """The problem of one scan, scaled so that the heart's blood, or else bright tissue, is about 1.

    Attributes
    ----------
    data
        What a solver takes.
    gridded
        (x, y, z) the gridded image of all spokes.
    scale
        Times a solution, it gives the image in the units of the raw data.
    gating
        As given, less the readouts that were left out for a fault.
    read
        From positions of readouts to the arguments of ``Measurements.set_frame``, on the same scale.
    model
        The same problem as a ``Model``.
    """

    data: Measurements
    gridded: Tensor
    scale: float
    gating: Gating
    read: Read
    model: Model = field(kw_only=True)

    def __repr__(self) -> str:
        return f"Prepared({self.data!r}, scale={self.scale:.3g})"


def prepare(
    scan: RawScan, gating: Gating, settings: RunSettings | None = None, scratch: Path | None = None
) -> Prepared:
    """Screen, whiten, compress, correct, weight, calibrate and scale a scan, on all of the header's grid.

    It is ``build_model`` without what would take a solution off that grid: the region of interest, motion
    and the bias field. What does not fit the memory budget goes to the folder ``scratch``, by default the
    system's temporary one.
    """
    settings = settings or RunSettings()
    gating = checked(scan, settings, gating).gating or gating
    model, read = assemble(
        GatedScan(screened_scan(scan, settings), gating), settings, scratch, on_header=True
    )
    return Prepared(model.data, model.gridded, model.scale, model._used, read, model=model)
