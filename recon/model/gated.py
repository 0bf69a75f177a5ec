"""The first estimates: the screening, bulk motion, and then the gating."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from recon.calibration.motion.bulk import BulkMotion, estimate_bulk_motion
from recon.errors import ReconError, arguments_for
from recon.gating import Gating, gate
from recon.gating.screening.judging import screen, screened
from recon.io.scan.raw import RawScan
from recon.io.scan.screening import Screening
from recon.io.tables import read_respiration, read_triggers
from recon.model.given import Given, checked, require_one_scan
from recon.runtime import processes
from recon.settings import RunSettings


@dataclass(frozen=True, eq=False)
class GatedScan:
    """A screened scan with its ``bulk`` motion undone, its gating as it went in, and what was given.

    Any readouts that are held out lie in ``held_out``, and not in ``gating``.
    """

    scan: RawScan
    gating: Gating
    bulk: BulkMotion
    given: Given
    held_out: Gating | None = None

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


def given_by(scan: RawScan, settings: RunSettings, estimates: dict[str, Any]) -> Given:
    """The user's estimates, checked. Each that is a function is called with what precedes it."""
    require_one_scan(scan)
    functions = {name: each for name, each in estimates.items() if callable(each)}
    found = {name: each for name, each in estimates.items() if name not in functions}

    def call(name: str, **offered: object) -> None:
        function = functions.pop(name)
        found[name] = function(*arguments_for(function, name, 1, **offered))

    if "screening" in functions:
        call("screening", scan=scan)
    given = checked(scan, settings, **found)
    if not functions:
        return given
    passed = screened_scan(scan, settings, given.screening)
    if "gating" in functions:
        call("gating", scan=_bulk_motion(passed, settings, given).undone_in(passed), settings=settings.gating)
    if functions:
        gating = gated_scan(passed, settings, checked(scan, settings, **found)).used
        for name in list(functions):
            call(name, scan=passed, gating=gating, settings=settings)
    return checked(scan, settings, **found)


def gated_scan(scan: RawScan, settings: RunSettings, given: Given) -> GatedScan:
    """Of a screened scan."""
    bulk = _bulk_motion(scan, settings, given)
    scan = bulk.undone_in(scan)
    gated = GatedScan(scan, given.gating or gate_scan(scan, settings), bulk, given)
    if given.held_out is None:
        return gated
    held_out = gated.used.without(np.setdiff1d(np.arange(scan.readouts), given.held_out))
    if (held_out.cardiac_bin < 0).all():
        raise ReconError("The frames have too few readouts to hold that share out.")
    rest = gated.gating.without(given.held_out)
    return GatedScan(scan, rest, bulk, given, replace(held_out, respiratory_weights=None))


def _bulk_motion(scan: RawScan, settings: RunSettings, given: Given) -> BulkMotion:
    if not settings.corrections.motion:
        return BulkMotion(obstacle="off")
    if given.motion and given.motion.bulk and given.motion.bulk.obstacle != "off":
        return given.motion.bulk
    if given.held_out is not None and scan.screening is not None:
        unread = np.union1d(scan.screening.readouts, given.held_out)
        scan = replace(scan, screening=replace(scan.screening, readouts=unread))
    return processes.agreed(lambda: estimate_bulk_motion(scan))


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
    return gate(scan, settings.gating, triggers, signal)
