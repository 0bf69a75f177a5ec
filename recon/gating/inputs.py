"""Check the clock, triggers and bins that come from a file or from the user."""

import numpy as np

from recon.errors import ReconError
from recon.io.scan.raw import MAX_BINS, RawScan

_SHORTEST_BEAT_S, _LONGEST_BEAT_S = 0.06, 3.0  # from a mouse to far below any patient
_LONGEST_STEP_S = 1.5  # between two values of a signal that can follow a breath


def scan_clock(scan: RawScan) -> np.ndarray | None:
    """Return the time of each readout, or None if the scan has no clock that runs forwards."""
    if scan.time_s is None:
        return None
    time = np.asarray(scan.time_s, float)
    return time if np.isfinite(time).all() and (np.diff(time) >= 0).all() and time[-1] > time[0] else None


def checked_triggers(triggers_s: np.ndarray | None, time_s: np.ndarray, method: str) -> np.ndarray:
    """Return the triggers in order, without repeats, and without the beats that miss the scan altogether."""
    if method == "ecg":
        name, remedy = "The file's ECG triggers", "Use gating=self, or give your own triggers."
        if triggers_s is None or not len(triggers_s):
            raise ReconError(f"The file holds no ECG triggers. {remedy}")
    else:
        name, remedy = "The triggers", "Give one time per beat, in seconds from the first readout."
    triggers = np.unique(np.asarray(triggers_s, float))
    if not np.isfinite(triggers).all():
        raise ReconError(f"{name} are not all finite numbers. {remedy}")
    first = max(int(np.searchsorted(triggers, time_s[0], "right")) - 1, 0)
    triggers = triggers[first : np.searchsorted(triggers, time_s[-1]) + 1]
    if len(triggers) < 2:
        raise ReconError(f"{name} mark no whole beat within the scan's {time_s[-1]:.1f} s. {remedy}")
    beat = np.median(np.diff(triggers))
    if not _SHORTEST_BEAT_S <= beat <= _LONGEST_BEAT_S:
        raise ReconError(f"{name} are {beat:.3g} s apart, which is not a heartbeat. {remedy}")
    return triggers


def checked_bins(scan: RawScan) -> tuple[np.ndarray, np.ndarray]:
    """Return the scan's own cardiac and respiratory bins, with -1 in both wherever either is negative."""
    bins = np.asarray(scan.bins)
    if bins.shape != (scan.readouts, 2) or not np.all(bins == np.round(bins)) or bins.max() >= MAX_BINS:
        raise ReconError(
            f"The scan's bins have shape {bins.shape}. Give {scan.readouts} pairs of whole numbers below "
            f"{MAX_BINS}: the cardiac and the respiratory bin of each readout."
        )
    bins = np.where((bins < 0).any(1, keepdims=True), -1, bins).astype(int)
    return bins[:, 0], bins[:, 1]


def checked_signal(signal: np.ndarray, scan: RawScan) -> np.ndarray:
    """Return the user's respiratory signal at each readout, and NaN where its times do not reach."""
    values = np.asarray(signal, float)
    timed = values.ndim == 2 and values.shape[1] == 2 and len(values) > 1
    if not (timed or values.shape == (scan.readouts,)) or not np.isfinite(values).all():
        raise ReconError(
            f"The respiratory signal has shape {values.shape}. Give a finite number for each of the "
            f"{scan.readouts} readouts, or rows of a time in seconds and a value."
        )
    if timed:
        if (time := scan_clock(scan)) is None:
            raise ReconError(
                "The respiratory signal has times, but the scan has none. tr_ms supplies a clock."
            )
        when, step = values[:, 0], np.diff(values[:, 0])
        if (step <= 0).any():
            raise ReconError("The times of the respiratory signal must ascend.")
        covered = (time >= when[0] - step[0]) & (time <= when[-1] + step[-1])
        if covered.mean() < 0.5 or np.median(step) > _LONGEST_STEP_S:
            raise ReconError(
                f"The respiratory signal runs from {when[0]:g} to {when[-1]:g} in steps of "
                f"{np.median(step):.3g}, and the scan takes {time[-1]:.1f} s. Give its times in seconds from "
                "the first readout."
            )
        values = np.where(covered, np.interp(time, *values.T), np.nan)
    if np.nanmin(values) == np.nanmax(values):
        raise ReconError("The respiratory signal is constant. Give one that rises on inspiration.")
    return values
