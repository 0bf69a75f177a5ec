"""Simulated scans with their ground truth."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from recon.simulation.settings import FrameSettings, SimulationSettings

if TYPE_CHECKING:
    from recon.simulation.frames import simulate_frames
    from recon.simulation.free_running import simulate_scan

__all__ = ["FrameSettings", "SimulationSettings", "simulate_frames", "simulate_scan"]


def __getattr__(name: str) -> Any:
    # The simulators load torch, which reading a configuration should not.
    homes = {"simulate_frames": "frames", "simulate_scan": "free_running"}
    if name not in homes:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{homes[name]}"), name)
