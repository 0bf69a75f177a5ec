"""The data that all sections use, and their tables."""

from collections.abc import Iterable

import recon
from recon import Model
from recon.settings import NufftSettings
from recon.simulation import FrameSettings, simulate_frames
from recon.simulation.frames import SimulatedFrames


def simulated(matrix: int, cardiac: int = 10, respiratory: int = 4) -> SimulatedFrames:
    """The paper's simulation (one coil, 20 % a frame, `matrix` samples a spoke), with some noise."""
    frames = {"cardiac_frames": cardiac, "respiratory_frames": respiratory}
    return simulate_frames(FrameSettings(matrix=matrix, readout_oversampling=1, noise=0.02, **frames))


def prepared(scan: recon.RawScan, **nufft: str) -> Model:
    return recon.prepare(scan, recon.gate(scan), recon.RunSettings(nufft=NufftSettings(**nufft)))


def header(*names: str) -> None:
    row(names)
    print("|---" * len(names) + "|")


def row(cells: Iterable[object]) -> None:
    print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells), "|", flush=True)
