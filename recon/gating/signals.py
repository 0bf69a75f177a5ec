"""Separate breathing from the heartbeat in a scan's SI readouts, or in its Pilot Tone."""

from dataclasses import dataclass, replace

import numpy as np

from recon.errors import ReconError
from recon.gating.breathing import LEAST_SHIFT, Breathing, find_breathing, translation
from recon.gating.heartbeat import Heartbeat, find_heartbeat
from recon.gating.projections import BESIDE_A_GAP_S, Components, decompose, preceding_azimuth, project
from recon.gating.result import MotionSignals
from recon.io.scan.navigators import Navigators, readout_spans
from recon.io.scan.raw import RawScan
from recon.io.scan.series import bridged, fit, in_a_gap, principal_axes, residual

# A Pilot Tone is averaged over this many seconds, which still follows the fastest heart's harmonics.
_STEP_S = 0.02
_COMPONENTS = 32
# The spokes that stand in for SI readouts: the cosine of their angle to the long axis, and their number.
_NEARLY_AXIAL, _FEWEST_AXIAL, _MOST_AXIAL = 0.92, 48, 1500
_LEFTOVER = 0.02  # "breathing" with less of the heart's power than this is what the mean beat missed
_MIN_SECONDS = 4.0
_MIN_SI_READOUTS = 48
NO_CLOCK = "the file has no usable time stamps (tr_ms supplies a clock)"


@dataclass(frozen=True, eq=False)
class SelfGating:
    """What the SI readouts or the tone show. ``unusual`` is 1 during a sigh or a movement, else 0."""

    signals: MotionSignals
    heartbeat: Heartbeat | None
    unusual: np.ndarray
    expiration_is_certain: bool


def signals_if_measurable(
    scan: RawScan, navigators: Navigators | None, time_s: np.ndarray | None, start: int, mode: str = "auto"
) -> SelfGating | str:
    """The motion in the SI readouts, or else in the Pilot Tone; or why it cannot be measured."""
    if mode == "pilot_tone" or (navigators is None and scan.pilot_tone is not None and mode != "self"):
        return _tone_if_measurable(scan, time_s, start)
    if navigators is None:
        return "the scan has no SI readouts"
    if time_s is None:
        return NO_CLOCK
    rows = navigators.rows[(navigators.rows >= start) & scan.passed[navigators.rows]]
    if len(rows) < _MIN_SI_READOUTS or np.ptp(bridged(time_s[rows])) < _MIN_SECONDS:
        return f"it takes at least {_MIN_SI_READOUTS} SI readouts over {_MIN_SECONDS:g} s in steady state"
    if not 0.002 < np.median(np.diff(time_s[rows])) < 2:
        return "the SI readouts are not between 2 ms and 2 s apart, so the time stamps look wrong"
    return _measure_signals(scan, replace(navigators, rows=rows), time_s[rows])


def _tone_if_measurable(scan: RawScan, time_s: np.ndarray | None, start: int) -> SelfGating | str:
    values = scan.pilot_tone
    if values is None and scan.screening and scan.screening.tones:
        values = scan.screening.tones[0].amplitudes  # without oversampling, it folds into the image's band
    if values is None:
        return "no Pilot Tone was found, or corrections.screening=false kept it from being sought"
    if np.ndim(values) != 2 or len(values) != scan.readouts:
        raise ReconError(
            f"The scan's pilot_tone has the shape {np.shape(values)}. Give a row for each readout."
        )
    if time_s is None:
        return NO_CLOCK
    rows = start + np.flatnonzero((scan.passed & np.isfinite(values).all(1) & values.any(1))[start:])
    if len(rows) < _MIN_SI_READOUTS or np.ptp(bridged(time_s[rows])) < _MIN_SECONDS:
        return f"it takes a Pilot Tone in at least {_MIN_SI_READOUTS} readouts over {_MIN_SECONDS:g} s"
    if np.ptp(bridged(time_s[rows])) > len(rows):
        return "the readouts are over a second apart, so the time stamps look wrong"
    if not np.ptp(abs(values[rows]), axis=0).any():
        return "the Pilot Tone never changes"
    return _measure_tone(scan, values[rows], rows, time_s[rows])


def _measure_signals(scan: RawScan, navigators: Navigators, time_s: np.ndarray) -> SelfGating:
    """Return the respiratory signal and the cardiac triggers; ``time_s`` is the time of each SI readout."""
    projections = project(scan, navigators)
    combined = np.sqrt(np.einsum("ncp,ncp->np", projections, projections))
    components = decompose(projections, preceding_azimuth(scan, navigators), bridged(time_s))
    del projections
    return _separated(components, MotionSignals(time_s, combined, None, None), navigators.superior)


def _measure_tone(scan: RawScan, values: np.ndarray, rows: np.ndarray, time_s: np.ndarray) -> SelfGating:
    """The respiratory signal and the triggers from a Pilot Tone's (rows, channels) values at these times."""
    spans, short_s = readout_spans(scan.trajectory, rows), bridged(time_s)
    components, picture = _decompose_tone(values, spans, short_s)
    # The readout nearest to each step of the even clock.
    shown = np.unique(np.rint(np.interp(components.time_s, short_s, np.arange(len(rows)))).astype(int))
    picture = picture[np.searchsorted(components.time_s, short_s[shown]).clip(max=len(picture) - 1)]
    found = _separated(components, MotionSignals(time_s[shown], picture, None, None, "pilot_tone"), 0)
    if (depth := found.signals.respiratory) is None:
        return found
    shift = _shift_with(scan, rows, spans, np.interp(time_s, found.signals.time_s, depth))
    signals = replace(found.signals, respiratory=-depth if shift > 0 else depth)
    return replace(found, signals=signals, expiration_is_certain=shift != 0)


def _separated(components: Components, evidence: MotionSignals, superior: float) -> SelfGating:
    """The two motions overlap in frequency, so each is sought in what the other leaves unexplained.

    Breathing comes first, since it is the stronger, then the heart, then both again. The components' clock
    has its gaps cut short.
    """
    true_s, time_s = evidence.time_s, bridged(evidence.time_s)
    breathing = find_breathing(components, components.scores, superior)
    heartbeat = find_heartbeat(components, _without_breathing(components, breathing), breathing)
    if heartbeat is None and breathing is not None and breathing.could_be_heart:
        heartbeat = find_heartbeat(components, components.scores, None)
    if heartbeat is not None:
        first = breathing
        still = _without_heart(components, heartbeat)
        breathing = find_breathing(components, still, superior)
        if breathing and breathing.power < _LEFTOVER * (components.scores - still).var(0).sum():
            breathing = None
        rest = _without_breathing(components, breathing, heartbeat)
        heartbeat = find_heartbeat(components, rest, breathing and first) or heartbeat

    respiratory = None if breathing is None else np.interp(time_s, components.time_s, breathing.depth)
    cardiac = None if heartbeat is None else np.interp(time_s, components.time_s, heartbeat.signal)
    return SelfGating(
        replace(evidence, respiratory=respiratory, cardiac=cardiac),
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


def _decompose_tone(
    values: np.ndarray, spans: np.ndarray, time_s: np.ndarray
) -> tuple[Components, np.ndarray]:
    """The components of (readouts, channels), and (times, channels) a picture of them on their clock.

    Complex values are the tone as each coil receives it. Real ones are signals that the scanner made of it.
    """
    is_raw = np.iscomplexobj(values)
    values = values[:, values.any(0)]
    signals = _whitened(_in_phase(values), spans) if is_raw else _standardised(values.astype(float))
    step = max(_STEP_S, float(np.median(np.diff(time_s))))
    clock = np.linspace(time_s[0], time_s[-1], round(np.ptp(time_s) / step) + 1)

    def averaged(columns: np.ndarray) -> np.ndarray:
        slot = np.rint((time_s - clock[0]) / (clock[1] - clock[0])).astype(int)
        counts = np.bincount(slot)
        when, *means = (
            np.bincount(slot, each)[counts > 0] / counts[counts > 0] for each in (time_s, *columns.T)
        )
        return np.stack([np.interp(clock, when, each) for each in means], 1)

    signals = averaged(signals)
    signals -= signals.mean(0)
    axes = principal_axes(signals)[1][:, :_COMPONENTS]
    components = Components(
        clock,
        signals @ axes,
        axes.T[..., None],
        np.zeros((len(axes), 1)),
        np.zeros((len(clock), 0)),
        ~in_a_gap(clock, time_s, BESIDE_A_GAP_S),
    )
    return components, (3 + _standardised(averaged(abs(values) if is_raw else values))).clip(0, 6)


def _shift_with(scan: RawScan, rows: np.ndarray, spans: np.ndarray, depth: np.ndarray) -> int:
    """1 if the anatomy moves to the head as the rows' depth grows, -1 if to the feet, and 0 if unclear.

    A tone rises on inspiration in some coils and falls in others, so the spokes nearest that axis decide.
    """
    in_patient = (spans / scan.geometry.fov_mm) @ scan.geometry.axes.T
    superior = in_patient[:, 2] / np.linalg.norm(in_patient, axis=1).clip(1e-30)
    sign = 1 if (superior > _NEARLY_AXIAL).sum() >= (superior < -_NEARLY_AXIAL).sum() else -1
    chosen = np.flatnonzero(sign * superior > _NEARLY_AXIAL)
    if len(chosen) < _FEWEST_AXIAL:
        return 0
    chosen = np.sort(chosen[np.argsort(-sign * superior[chosen])[:_MOST_AXIAL]])
    direction = sign * spans[chosen[0]] / np.linalg.norm(spans[chosen[0]])
    line = np.asarray(scan.trajectory[rows[chosen[:1]]][0], float)
    if np.linalg.norm(line, axis=1).min() > 1:
        return 0
    projections = project(scan, Navigators(rows[chosen], direction, line @ direction, 1.0))
    # A spoke's tilt changes its projection more than a breath does.
    tilts = in_patient[chosen, :2] / in_patient[chosen, 2:]
    basis = np.column_stack([depth[chosen], np.ones(len(chosen)), tilts, tilts**2, tilts.prod(1)])
    change, mean = fit(basis, projections.reshape(len(chosen), -1))[:2].reshape(2, *projections.shape[1:])
    shift = translation(mean.clip(0), change)
    return int(np.sign(shift)) if abs(shift) > LEAST_SHIFT else 0


def _in_phase(values: np.ndarray) -> np.ndarray:
    """Real and imaginary parts, without the phase that all channels share, which is arbitrary."""
    values = values.astype(complex) / np.median(abs(values).max(1))
    usual = np.linalg.eigh(values.T @ values.conj())[1][:, -1]
    return np.ascontiguousarray(values * np.exp(-1j * np.angle(values @ usual.conj()))[:, None]).view(float)


def _whitened(signals: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Remove what follows the spoke's direction, and whiten by the changes from readout to readout."""
    x, y, z = (spans / np.linalg.norm(spans, axis=1, keepdims=True).clip(1e-30)).T
    of_spokes = np.column_stack([x, y, z, x * y, y * z, x * z, x * x - y * y, z * z])
    signals = signals - of_spokes @ fit(np.diff(of_spokes, axis=0), np.diff(signals, axis=0))
    noise, axes = principal_axes(np.diff(signals, axis=0))
    return signals @ axes / np.sqrt(noise + 0.2 * np.median(noise) + 1e-30)


def _standardised(signals: np.ndarray) -> np.ndarray:
    return (signals - signals.mean(0)) / signals.std(0).clip(1e-30)
