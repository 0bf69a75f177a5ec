"""What a user can choose about gating."""

import math
from dataclasses import dataclass

from recon.errors import ReconError, require_choice
from recon.io.scan.raw import MAX_BINS

MODES = ("auto", "self", "pilot_tone", "ecg", "none")


@dataclass
class GatingSettings:
    """How readouts are sorted into frames.

    Attributes
    ----------
    mode
        ``auto`` self-gates a scan that has SI readouts, or else takes its Pilot Tone, and otherwise makes one
        static frame. ``self``, ``pilot_tone`` and ``ecg`` refuse a scan that they cannot gate. ``none``
        always makes one static frame.
    cardiac_bin_ms
        The wanted length of a cardiac bin; the mean beat is divided into the nearest whole number of them.
    cardiac_bins
        A fixed number of cardiac bins, in place of ``cardiac_bin_ms``.
    respiratory_bins
        The number of respiratory bins, each with an equal share of the readouts.
    reject_arrhythmia
        Whether to leave out beats of abnormal length.
    rr_tolerance
        A beat is abnormal if it is shorter, or longer, than both its neighbours by this fraction.
    reject_sighs
        Whether to leave out readouts taken far outside the usual range of breathing.
    startup_s
        Seconds to leave out at the start. By default the approach to steady state is measured.
    soft_width
        Soft gating: a readout also counts in other respiratory bins, by exp(-distance / soft_width), with its
        distance from them in bins. Zero keeps it in its own.
    """

    mode: str = "auto"
    cardiac_bin_ms: float = 50.0
    cardiac_bins: int | None = None
    respiratory_bins: int = 4
    reject_arrhythmia: bool = True
    rr_tolerance: float = 0.2
    reject_sighs: bool = True
    startup_s: float | None = None
    soft_width: float = 0.0

    def __post_init__(self) -> None:
        require_choice("gating.mode", self.mode, *MODES)
        for name in ("cardiac_bins", "respiratory_bins"):
            count = getattr(self, name)
            if count is not None and not (1 <= count <= MAX_BINS and count == int(count)):
                raise ReconError(f"gating.{name} is {count}. Give a whole number from 1 to {MAX_BINS}.")
        if not 0 < self.rr_tolerance < math.inf:
            raise ReconError(f"gating.rr_tolerance is {self.rr_tolerance}. Give a positive number.")
        if not 10 <= self.cardiac_bin_ms < math.inf:
            raise ReconError(
                f"gating.cardiac_bin_ms is {self.cardiac_bin_ms}. Give at least 10; the unit is milliseconds."
            )
        if not 0 <= self.soft_width < math.inf:
            raise ReconError(
                f"gating.soft_width is {self.soft_width}. Give zero or a positive number of bins."
            )
        if self.startup_s is not None and not 0 <= self.startup_s < math.inf:
            raise ReconError(f"gating.startup_s is {self.startup_s}. Give zero or a positive number.")
