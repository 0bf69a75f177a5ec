"""From SI readouts to motion signals, triggers and bins."""

from recon.gating.binning import gate
from recon.gating.result import Gating, MotionSignals
from recon.gating.settings import GatingSettings

__all__ = ["Gating", "GatingSettings", "MotionSignals", "gate"]
