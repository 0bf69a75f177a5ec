"""R waves in the leads of an ECG that comes without triggers."""

import numpy as np
import scipy  # which loads scipy.signal on first use, as that takes half a second
from scipy.ndimage import gaussian_filter1d

from recon.gating.series import band

_QRS_HZ = (8.0, 30.0)  # above the T wave, which flow in the magnet enlarges
_QRS_S, _REFRACTORY_S, _LONGEST_BEAT_S = 0.05, 0.25, 2.0
_MIN_CONTRAST = 12.0  # of a beat's energy over that between beats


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
