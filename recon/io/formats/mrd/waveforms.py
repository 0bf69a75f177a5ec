"""ECG triggers and the Pilot Tone from the waveforms of an ISMRMRD file."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy  # which loads scipy.signal on first use, as that takes half a second
from scipy.ndimage import gaussian_filter1d

from recon.io.acquisitions import Measurement
from recon.io.limits import check_count
from recon.io.scan.series import band

log = logging.getLogger(__name__)


_QRS_HZ = (8.0, 30.0)  # above the T wave, which flow in the magnet enlarges
_QRS_S, _REFRACTORY_S, _LONGEST_BEAT_S = 0.05, 0.25, 2.0
_MIN_CONTRAST = 12.0  # of a beat's energy over that between beats

HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        *((name, "<u4") for name in ("measurement_uid", "scan_counter", "time_stamp")),
        *((name, "<u2") for name in ("number_of_samples", "channels")),
        ("sample_time_us", "<f4"),
        ("waveform_id", "<u2"),
    ],
    align=True,
)
#: A header, and its values, channel after channel.
Waveform = tuple[np.void, np.ndarray]

_ECG, _SIEMENS_PILOT_TONE = 0, 16
_SIEMENS_ECG_BIT = 1 << 14
_MAX_VALUES = 50_000_000


def r_waves(leads: np.ndarray, step_s: float) -> np.ndarray:
    """The samples of (samples, leads) at which a QRS complex peaks; none unless they stand out clearly."""
    if not 1e-5 < step_s <= 0.5 / _QRS_HZ[1] or len(leads) * step_s < _LONGEST_BEAT_S:
        return np.zeros(0, int)
    power = np.square(band(leads - leads.mean(0), 1 / step_s, *_QRS_HZ)).sum(1)
    energy = gaussian_filter1d(power, _QRS_S / 2 / step_s)
    window = int(_LONGEST_BEAT_S / step_s)
    usual = np.median(energy[: len(energy) // window * window].reshape(-1, window).max(1))
    if not usual > _MIN_CONTRAST * np.median(energy) + 1e-6:
        return np.zeros(0, int)
    return scipy.signal.find_peaks(energy, height=0.3 * usual, distance=round(_REFRACTORY_S / step_s))[0]


def with_waveforms(measurement: Measurement, waveforms: Callable[[], Iterable[Waveform]]) -> Measurement:
    return replace(
        measurement, ecg=partial(ecg_stamps, waveforms), pilot_tone=partial(_pilot_tone, waveforms)
    )


def _pilot_tone(waveforms: Callable[[], Iterable[Waveform]]) -> tuple[np.ndarray, np.ndarray] | None:
    """One value for each coil from each packet, which lasts a few milliseconds.

    A coil's channel holds the bits of real and imaginary floats in turn, and a last one marks those that
    count.
    """
    stamps, means = list[int](), list[np.ndarray]()
    for head, values in waveforms():
        channels, count = int(head["channels"]), int(head["number_of_samples"])
        is_sound = channels > 1 and count % 2 == 0 < len(values) == channels * count
        if head["waveform_id"] != _SIEMENS_PILOT_TONE or not is_sound:
            continue
        rows = np.ascontiguousarray(values, "<u4").reshape(channels, count)
        with np.errstate(invalid="ignore"):
            tone = rows[:-1].view("<c8")[:, rows[-1, ::2] > 0].astype(complex)
        if tone.size and np.isfinite(tone).all() and (not means or len(tone) == len(means[0])):
            check_count("Pilot Tone values", len(means) * len(tone), _MAX_VALUES)
            stamps.append(int(head["time_stamp"]))
            means.append(tone @ np.exp(-1j * np.angle(tone[:, 0].conj() @ tone)) / tone.shape[1])
    return (np.array(stamps), np.array(means, np.complex64)) if means else None


def ecg_stamps(waveforms: Callable[[], Iterable[Waveform]], tick_s: float) -> np.ndarray:
    """The time stamps of the scanner's triggers, or of the R waves if it recorded only the leads."""
    stamps: list[np.ndarray] = []
    parts: list[np.ndarray] = []
    total = 0
    for head, values in waveforms():
        channels, count = int(head["channels"]), int(head["number_of_samples"])
        step_s = 1e-6 * float(head["sample_time_us"])
        is_sound = 0 < len(values) == channels * count and 1e-5 < step_s < 0.1
        if head["waveform_id"] == _ECG and is_sound and (not parts or channels == len(parts[0])):
            check_count("ECG values", total := total + len(values), _MAX_VALUES)
            stamps.append(int(head["time_stamp"]) + np.arange(count) * step_s / tick_s)
            parts.append(np.asarray(values, np.uint32).reshape(channels, count))
    if total < 2 or not (signals := np.concatenate(parts, 1)).any():
        return np.zeros(0)
    ticks = np.concatenate(stamps)
    if _is_trigger_channel(marks := signals[-1]):
        raised = (marks & _SIEMENS_ECG_BIT if (marks & _SIEMENS_ECG_BIT).any() else marks) > 0
        if (rises := raised & ~np.append(False, raised[:-1])).sum() > 2 or len(signals) == 1:
            return ticks[rises]
        signals = signals[:-1]

    step_s = float(np.median(np.diff(ticks))) * tick_s if len(ticks) > 1 else 0
    # The format has no signed type, so negative voltages arrive wrapped.
    beats = r_waves(signals.view(np.int32).T.astype(float), step_s)
    if len(beats):
        log.warning("The file's ECG has no trigger channel. Its triggers are the R waves found in its leads.")
    return ticks[beats]


def _is_trigger_channel(values: np.ndarray) -> bool:
    return bool(np.mean(values == 0) > 0.5 and len(np.unique(values)) <= 16)
