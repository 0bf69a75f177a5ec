"""ECG triggers and the Pilot Tone from the waveforms of an ISMRMRD file."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy  # which loads scipy.signal on first use, as that takes half a second
from scipy.ndimage import gaussian_filter1d

from recon.io.acquisitions import TICK_S, Measurement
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

# The standard names the first two. The others are Siemens', as are the bits that mark a sensor's triggers.
_ECG, _EXTERNAL_TRIGGER, _RESPIRATORY_TONE, _RAW_TONE = 0, 3, 12, 16
_TRIGGER_BIT = {_ECG: 1 << 14, _EXTERNAL_TRIGGER: 1 << 11}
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
        measurement,
        ecg=partial(_trigger_stamps, waveforms),
        pilot_tone=lambda: _raw_tone(waveforms) or _respiratory_tone(waveforms),
    )


def _raw_tone(waveforms: Callable[[], Iterable[Waveform]]) -> tuple[np.ndarray, np.ndarray] | None:
    """One value for each coil from each packet, which lasts a few milliseconds.

    A coil's channel holds the bits of real and imaginary floats in turn. The last channel marks the valid
    samples.
    """
    stamps, means = list[int](), list[np.ndarray]()
    for head, values in waveforms():
        channels, count = int(head["channels"]), int(head["number_of_samples"])
        is_sound = channels > 1 and count % 2 == 0 < len(values) == channels * count
        if head["waveform_id"] != _RAW_TONE or not is_sound:
            continue
        rows = np.ascontiguousarray(values, "<u4").reshape(channels, count)
        with np.errstate(invalid="ignore"):
            tone = rows[:-1].view("<c8")[:, rows[-1, ::2] > 0].astype(complex)
        if tone.size and np.isfinite(tone).all() and (not means or len(tone) == len(means[0])):
            check_count("Pilot Tone values", len(means) * len(tone), _MAX_VALUES)
            stamps.append(int(head["time_stamp"]))
            means.append(tone @ np.exp(-1j * np.angle(tone[:, 0].conj() @ tone)) / tone.shape[1])
    return (np.array(stamps), np.array(means, np.complex64)) if means else None


def _respiratory_tone(waveforms: Callable[[], Iterable[Waveform]]) -> tuple[np.ndarray, np.ndarray] | None:
    """The breathing signal that the scanner derives from its Pilot Tone."""
    stamps, signals = _recording(waveforms, _RESPIRATORY_TONE, TICK_S)
    if not len(stamps) or (signals[0] == signals[0, 0]).all():
        return None
    return stamps, signals[0, :, None].astype(float)


def _trigger_stamps(waveforms: Callable[[], Iterable[Waveform]], tick_s: float) -> np.ndarray:
    """From the ECG, or else from the external input, which a scanner without an ECG of its own uses."""
    ecg_stamps, ecg = _recording(waveforms, _ECG, tick_s)
    if not (len(ecg) and _is_trigger_channel(ecg[-1]) and (ecg[-1] & _TRIGGER_BIT[_ECG]).any()):
        stamps, signals = _recording(waveforms, _EXTERNAL_TRIGGER, tick_s)
        # The scanner's marks come last, after the input's own level.
        for channel in filter(_is_trigger_channel, signals[::-1]):
            if (rises := _rises(channel, _EXTERNAL_TRIGGER)).sum() > 2:
                log.info("The file's triggers are those of the scanner's external input.")
                return stamps[rises]
    return _ecg_stamps(ecg_stamps, ecg, tick_s)


def _ecg_stamps(stamps: np.ndarray, signals: np.ndarray, tick_s: float) -> np.ndarray:
    """The time stamps of the scanner's triggers, or of the R waves if it recorded only the leads."""
    if len(stamps) < 2 or not signals.any():
        return np.zeros(0)
    if _is_trigger_channel(signals[-1]):
        if (rises := _rises(signals[-1], _ECG)).sum() > 2 or len(signals) == 1:
            return stamps[rises]
        signals = signals[:-1]
    beats = r_waves(signals.T.astype(float), float(np.median(np.diff(stamps))) * tick_s)
    if len(beats):
        log.warning("The file's ECG has no trigger channel. Its triggers are the R waves found in its leads.")
    return stamps[beats]


def _recording(
    waveforms: Callable[[], Iterable[Waveform]], waveform_id: int, tick_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """The time stamp of each sample of one sensor, and its (channels, samples) values."""
    stamps, parts, total = list[np.ndarray](), list[np.ndarray](), 0
    for head, values in waveforms():
        channels, count = int(head["channels"]), int(head["number_of_samples"])
        step_s = 1e-6 * float(head["sample_time_us"])
        is_sound = 0 < len(values) == channels * count and 1e-5 < step_s < 0.1
        if head["waveform_id"] == waveform_id and is_sound and (not parts or channels == len(parts[0])):
            check_count("values in a waveform", total := total + len(values), _MAX_VALUES)
            stamps.append(int(head["time_stamp"]) + np.arange(count) * step_s / tick_s)
            parts.append(np.asarray(values, np.uint32).reshape(channels, count))
    if not parts:
        return np.zeros(0), np.zeros((0, 0), np.int32)
    # The format has no signed type, so negative voltages arrive wrapped.
    return np.concatenate(stamps), np.concatenate(parts, 1).view(np.int32)


def _rises(marks: np.ndarray, waveform_id: int) -> np.ndarray:
    own = marks & _TRIGGER_BIT[waveform_id]
    raised = (own if own.any() else marks) != 0
    return raised & ~np.append(False, raised[:-1])


def _is_trigger_channel(values: np.ndarray) -> bool:
    return bool(np.mean(values == 0) > 0.5 and len(np.unique(values)) <= 16)
