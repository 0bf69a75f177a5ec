"""A simulated subject, staged as a run would stage it, and scored against its truth."""

import math
from collections.abc import Sequence
from dataclasses import fields

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from recon.gating import Gating, gate
from recon.learning.settings import TrainSettings
from recon.preparation.grids import Grid
from recon.preparation.staging import stage
from recon.runs.weight_maps import guides
from recon.runs.weights import features
from recon.scan.raw import RawScan
from recon.simulation import FrameSettings, SimulationSettings, simulate_frames, simulate_scan
from recon.solvers import Regularizer, Term

# By then the simulated signal is within 4 % of its steady state.
_STARTUP_S = 1.0
# Surface coils' shading is smooth over this distance.
_SHADING_MM = 20.0


class WithTruth:
    """The loss is the magnitude's relative error in the box round the heart, or else in the whole image."""

    def __init__(self, simulation: FrameSettings, settings: TrainSettings) -> None:
        wide = settings.training.body == "wide"
        scan, gating, truth = _torso(simulation) if wide else _chest(simulation)
        staged = stage(scan, gating, settings, None, None)
        self.prepared, self._box = staged.prepared, staged.box
        self.data, self.first = self.prepared.data, self.prepared.gridded
        self.features = features(self.prepared)
        self.guides = guides(self.prepared) if settings.training.model == "maps" else None

        header = Grid.of(scan.geometry.matrix)
        solved = staged.grid if staged.box is None else staged.box.grid
        self._view = header.within(staged.grid)
        self._scored = [slice(max(0, each.start), each.stop) for each in solved.within(header)]
        truth = truth.reshape(-1, *header.matrix)[:, *self._scored]
        gain: float | np.ndarray = 1 / self.prepared.scale
        if wide:
            still = self._shown(self.first.expand(1, *self.data.matrix))[0].abs().cpu().numpy()
            gain = _shading(still, truth.mean(0), _SHADING_MM / scan.geometry.voxel_mm)
        self._truth = torch.from_numpy(truth * gain).to(self.data.device)

    def terms(self, regularizer: Regularizer, weights: Sequence[float | Tensor]) -> list[Term]:
        return self.prepared.sharing.terms(regularizer, weights)

    def loss(self, frames: Tensor) -> Tensor:
        return (self._shown(frames).abs() - self._truth).norm() / self._truth.norm()

    def _shown(self, frames: Tensor) -> Tensor:
        """The scored part of the image that a run would write."""
        if self._box is not None:
            frames = torch.stack([self._box.blended(*each) for each in enumerate(frames)]).to(frames.device)
        return frames[:, *self._view][:, *self._scored]


def _shading(seen: np.ndarray, true: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The smooth gain that takes the true image to the one that the coils see."""
    return gaussian_filter(seen * true, width) / gaussian_filter(true**2, width).clip(min=1e-9)


def _chest(simulation: FrameSettings) -> tuple[RawScan, Gating, np.ndarray]:
    scan, truth = simulate_frames(simulation)
    return scan, gate(scan), truth.image()


def _torso(wanted: FrameSettings) -> tuple[RawScan, Gating, np.ndarray]:
    """A free-running scan in its true bins, and the image in the middle of each."""
    shape = wanted.cardiac_frames, wanted.respiratory_frames
    spokes = wanted.sampling_ratio * math.pi / 2 * wanted.matrix**2 * math.prod(shape)
    shots = spokes / (wanted.segments - 1) + 1e3 * _STARTUP_S / (wanted.segments * SimulationSettings.tr_ms)
    shared = {f.name: getattr(wanted, f.name) for f in fields(SimulationSettings) if hasattr(wanted, f.name)}
    shared["readout_oversampling"] = max(2, wanted.readout_oversampling)
    scan, truth = simulate_scan(SimulationSettings(**shared, shots=math.ceil(shots), body="wide"))

    assert scan.time_s is not None
    used = np.flatnonzero(~scan.navigator & (scan.time_s >= _STARTUP_S))
    states = np.array_split(used[np.argsort(truth.breath_mm[used])], shape[1])
    cardiac, respiratory = np.full((2, scan.readouts), -1)
    cardiac[used] = truth.cardiac_phase[used] * shape[0]
    for state, rows in enumerate(states):
        respiratory[rows] = state
    depths = [float(truth.breath_mm[rows if len(rows) else used].mean()) for rows in states]
    images = [[truth.image((phase + 0.5) / shape[0], depth) for depth in depths] for phase in range(shape[0])]
    return scan, Gating("binned", cardiac, respiratory, shape), np.array(images, np.float32)
