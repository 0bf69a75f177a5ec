"""The first estimates: the screening, bulk motion, and then the gating."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from recon.calibration.motion.bulk import BulkMotion, estimate_bulk_motion
from recon.calibration.survey import CoarseLook
from recon.errors import ReconError
from recon.gating import Gating, gate
from recon.gating.screening.judging import screen, screened
from recon.io.scan.raw import RawScan
from recon.io.scan.screening import Screening
from recon.io.tables import read_respiration, read_triggers
from recon.model.given import Given
from recon.runtime import processes
from recon.settings import RunSettings


@dataclass(frozen=True, eq=False)
class GatedScan:
    """A screened scan with its ``bulk`` motion undone, its gating as it went in, and what was given."""

    scan: RawScan
    gating: Gating
    bulk: BulkMotion = field(default_factory=lambda: BulkMotion(obstacle="off"))
    given: Given = field(default_factory=Given)
    #: Is shown the coarse look at the scan, as soon as that is made.
    on_survey: Callable[[CoarseLook], None] = field(default=lambda _: None)

    @cached_property
    def weights(self) -> np.ndarray:
        """(readouts,) the user's, and zero for those that are faulty or fit no position of the body."""
        given = self.given.readout_weights
        weights = np.ones(self.scan.readouts, np.float32) if given is None else given.copy()
        weights[self.bulk.unfit] = weights[~self.scan.passed] = 0
        return weights

    @cached_property
    def used(self) -> Gating:
        """Less the readouts that count for nothing."""
        used = self.gating.without(np.flatnonzero(self.weights == 0))
        if (used.cardiac_bin < 0).all():
            raise ReconError(
                "No readout is left in any frame. Check the gating's settings and any readout_weights, "
                "or use gating=none."
            )
        return used


def gated_scan(scan: RawScan, settings: RunSettings, given: Given | None = None) -> GatedScan:
    given = given or Given()
    scan = screened_scan(scan, settings, given.screening)
    bulk = given.motion.bulk if given.motion else None
    if not settings.corrections.motion:
        bulk = BulkMotion(obstacle="off")
    elif bulk is None or bulk.obstacle == "off":
        bulk = processes.agreed(lambda: estimate_bulk_motion(scan))
    scan = bulk.undone_in(scan)
    return GatedScan(scan, given.gating or gate_scan(scan, settings), bulk, given)


def screened_scan(scan: RawScan, settings: RunSettings, given: Screening | None = None) -> RawScan:
    corrections = settings.corrections
    if given is None and scan.screening is None:
        wanted = corrections.screening
        given = processes.agreed(lambda: screen(scan, spikes=corrections.spikes)) if wanted else Screening()
    return screened(scan, given)


def gate_scan(scan: RawScan, settings: RunSettings) -> Gating:
    """With the user's triggers and respiratory signal, where the settings name their files."""
    triggers = read_triggers(settings.triggers_file) if settings.triggers_file else None
    signal = read_respiration(settings.respiratory_file) if settings.respiratory_file else None
    return gate(screened_scan(scan, settings), settings.gating, triggers, signal)
