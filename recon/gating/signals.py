"""Separate breathing from the heartbeat in a scan's SI readouts."""

from dataclasses import dataclass, replace

import numpy as np

from recon.gating.breathing import Breathing, find_breathing
from recon.gating.heartbeat import Heartbeat, find_heartbeat
from recon.gating.projections import BESIDE_A_GAP_S, Components, decompose, preceding_azimuth, project
from recon.gating.result import MotionSignals
from recon.gating.series import fit, residual
from recon.scan.gaps import bridged, in_a_gap
from recon.scan.navigators import Navigators
from recon.scan.raw import RawScan

_LEFTOVER = 0.02  # "breathing" with less of the heart's power than this is what the mean beat missed

_MIN_SECONDS = 4.0
_MIN_SI_READOUTS = 48
NO_CLOCK = "the file has no usable time stamps (tr_ms supplies a clock)"


@dataclass(frozen=True, eq=False)
class SelfGating:
    """What the SI readouts show. ``unusual`` is 1 at those taken during a sigh or a movement, else 0."""

    signals: MotionSignals
    heartbeat: Heartbeat | None
    unusual: np.ndarray
    expiration_is_certain: bool


def measure_signals(scan: RawScan, navigators: Navigators, time_s: np.ndarray) -> SelfGating:
    """Return the respiratory signal and the cardiac triggers; ``time_s`` is the time of each SI readout.

    The two motions overlap in frequency, so each is sought in what the other leaves unexplained: breathing
    first, since it is the stronger, then the heart, then both again. That is done on a clock on which
    gaps are cut short.
    """
    true_s, time_s = time_s, bridged(time_s)
    projections = project(scan, navigators)
    combined = np.sqrt(np.einsum("ncp,ncp->np", projections, projections))
    components = decompose(projections, preceding_azimuth(scan, navigators), time_s)
    del projections

    breathing = find_breathing(components, components.scores, navigators.superior)
    heartbeat = find_heartbeat(components, _without_breathing(components, breathing), breathing)
    if heartbeat is None and breathing is not None and breathing.could_be_heart:
        heartbeat = find_heartbeat(components, components.scores, None)
    if heartbeat is not None:
        first = breathing
        still = _without_heart(components, heartbeat)
        breathing = find_breathing(components, still, navigators.superior)
        if breathing and breathing.power < _LEFTOVER * (components.scores - still).var(0).sum():
            breathing = None
        rest = _without_breathing(components, breathing, heartbeat)
        heartbeat = find_heartbeat(components, rest, breathing and first) or heartbeat

    respiratory = None if breathing is None else np.interp(time_s, components.time_s, breathing.depth)
    cardiac = None if heartbeat is None else np.interp(time_s, components.time_s, heartbeat.signal)
    return SelfGating(
        MotionSignals(true_s, combined, respiratory, cardiac),
        heartbeat and _on_the_true_clock(heartbeat, time_s, true_s),
        np.zeros(len(time_s))
        if breathing is None
        else np.interp(time_s, components.time_s, breathing.unusual),
        breathing is None or breathing.from_motion,
    )


def _on_the_true_clock(heartbeat: Heartbeat, bridged_s: np.ndarray, true_s: np.ndarray) -> Heartbeat | None:
    """Without the triggers in and beside a gap, where the signal was made up."""
    triggers = heartbeat.beats.triggers_s
    triggers = triggers + np.interp(triggers, bridged_s, true_s - bridged_s)
    triggers = triggers[~in_a_gap(triggers, true_s, BESIDE_A_GAP_S)]
    return (
        replace(heartbeat, beats=replace(heartbeat.beats, triggers_s=triggers)) if len(triggers) > 1 else None
    )


def _without_heart(components: Components, heartbeat: Heartbeat) -> np.ndarray:
    """The scores less the mean beat, without the faint harmonics that alias on to breathing."""
    heart_hz = 1 / np.median(np.diff(heartbeat.beats.triggers_s))
    harmonics = max(int(0.7 * components.rate_hz / heart_hz), 1)
    return residual(heartbeat.beats.basis(components.time_s)[:, : 1 + 2 * harmonics], components.scores)


def _without_breathing(
    components: Components, breathing: Breathing | None, heartbeat: Heartbeat | None = None
) -> np.ndarray:
    """The scores less breathing. Once the beats are known, all the modulation can safely go too."""
    time, scores = components.time_s, components.scores
    unwanted = np.ones((len(time), 1)) if breathing is None else breathing.basis(components.rate_hz)
    if heartbeat is None:
        return residual(unwanted, scores)
    beat = heartbeat.beats.basis(time)[:, 1:]
    # A harmonic that keeps step with a steady heart cannot be told from it, and has to stay.
    apart = residual(beat, components.modulation).var(0) > 0.5 * components.modulation.var(0)
    unwanted = np.hstack([unwanted, components.modulation[:, apart]])
    coefficients = fit(np.hstack([unwanted, beat]), scores)
    return scores - unwanted @ coefficients[: unwanted.shape[1]]


def signals_if_measurable(
    scan: RawScan, navigators: Navigators | None, time_s: np.ndarray | None, start: int
) -> SelfGating | str:
    """The motion in the SI readouts, or why it cannot be measured."""
    if navigators is None:
        return "the scan has no SI readouts"
    if time_s is None:
        return NO_CLOCK
    rows = navigators.rows[(navigators.rows >= start) & scan.passed[navigators.rows]]
    if len(rows) < _MIN_SI_READOUTS or np.ptp(bridged(time_s[rows])) < _MIN_SECONDS:
        return f"it takes at least {_MIN_SI_READOUTS} SI readouts over {_MIN_SECONDS:g} s in steady state"
    if not 0.002 < np.median(np.diff(time_s[rows])) < 2:
        return "the SI readouts are not between 2 ms and 2 s apart, so the time stamps look wrong"
    return measure_signals(scan, replace(navigators, rows=rows), time_s[rows])
