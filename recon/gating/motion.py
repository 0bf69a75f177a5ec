"""Separate breathing from the heartbeat in a scan's SI readouts."""

from dataclasses import dataclass

import numpy as np

from recon.gating.alignment import beat_basis
from recon.gating.breathing import Breathing, find_breathing
from recon.gating.heartbeat import Heartbeat, find_heartbeat
from recon.gating.projections import Components, decompose, preceding_azimuth, project
from recon.gating.result import MotionSignals
from recon.gating.series import fit, residual
from recon.scan.navigators import Navigators
from recon.scan.raw import RawScan


@dataclass(frozen=True, eq=False)
class Motion:
    """What the SI readouts show. ``triggers_s`` is None where no heartbeat was found."""

    signals: MotionSignals
    triggers_s: np.ndarray | None
    expiration_is_certain: bool


def measure_motion(scan: RawScan, navigators: Navigators, time_s: np.ndarray) -> Motion:
    """Return the respiratory signal and the cardiac triggers; ``time_s`` is the time of each SI readout.

    The two motions overlap in frequency, so each is sought in what the other leaves unexplained: breathing
    first, since it is the stronger, then the heart, then both again.
    """
    projections = project(scan, navigators)
    combined = np.sqrt(np.einsum("ncp,ncp->np", projections, projections))
    components = decompose(projections, preceding_azimuth(scan, navigators), time_s)
    del projections

    breathing = find_breathing(components, components.scores, navigators.superior)
    heartbeat = find_heartbeat(components, _without_breathing(components, breathing))
    if heartbeat is not None:
        breathing = find_breathing(components, _without_heart(components, heartbeat), navigators.superior)
        heartbeat = (
            find_heartbeat(components, _without_breathing(components, breathing, heartbeat)) or heartbeat
        )

    respiratory = None if breathing is None else np.interp(time_s, components.time_s, breathing.depth)
    cardiac = None if heartbeat is None else np.interp(time_s, components.time_s, heartbeat.signal)
    return Motion(
        MotionSignals(time_s, combined, respiratory, cardiac),
        None if heartbeat is None else heartbeat.triggers_s,
        breathing is None or breathing.from_motion,
    )


def _without_breathing(
    components: Components, breathing: Breathing | None, heartbeat: Heartbeat | None = None
) -> np.ndarray:
    """The scores less breathing. Once the beats are known, all the modulation can safely go too."""
    time, scores = components.time_s, components.scores
    unwanted = np.ones((len(time), 1)) if breathing is None else breathing.basis(components.rate_hz)
    if heartbeat is None:
        return residual(unwanted, scores)
    unwanted = np.hstack([unwanted, components.modulation])
    coefficients = fit(np.hstack([unwanted, beat_basis(time, heartbeat.triggers_s)[:, 1:]]), scores)
    return scores - unwanted @ coefficients[: unwanted.shape[1]]


def _without_heart(components: Components, heartbeat: Heartbeat) -> np.ndarray:
    return residual(beat_basis(components.time_s, heartbeat.triggers_s), components.scores)
