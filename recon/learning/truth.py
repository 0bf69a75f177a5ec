"""A simulated subject, posed as a run would pose it, and scored against its truth."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from recon.gating import Gating, gate
from recon.learning.settings import TrainSettings
from recon.learning.weight_maps import guides
from recon.learning.weights import features
from recon.models.assembly import assemble
from recon.models.gated import GatedScan
from recon.problem.terms import reweighted
from recon.scan.raw import RawScan
from recon.simulation import FrameSettings, SimulationSettings, simulate_frames, simulate_scan
from recon.solvers import Regularizer, Term

# By then the simulated signal is within 4 % of its steady state.
_STARTUP_S = 1.0
# Surface coils' shading is smooth over this distance.
_SHADING_MM = 20.0


class WithTruth:
    """The loss is the magnitude's relative error in the heart's region, or else in the whole image."""

    def __init__(self, simulation: FrameSettings, settings: TrainSettings) -> None:
        wide = settings.training.body == "wide"
        scan, gating, truth = _torso(simulation) if wide else _chest(simulation)
        self.model = model = assemble(GatedScan(scan, gating), settings)[0]
        self.data, self.first, self.features = model.data, model.gridded, features(model)
        self.guides = guides(model) if settings.training.model == "maps" else None

        self._scored = (
            [slice(max(0, each.start), each.stop) for each in model.roi.voxels] if model.roi else []
        )
        truth = truth.reshape(-1, *scan.geometry.matrix)[:, *self._scored]
        gain: float | np.ndarray = 1 / model.scale
        if wide:
            static = self._shown(self.first.expand(1, *self.data.matrix))[0].abs().cpu().numpy()
            gain = _shading(static, truth.mean(0), _SHADING_MM / scan.geometry.voxel_mm)
        self._truth = torch.from_numpy(truth * gain).to(self.data.device)

    def terms(self, regularizer: Regularizer, weights: Sequence[float | Tensor]) -> list[Term]:
        return self.model.terms(reweighted(regularizer, *weights))

    def loss(self, frames: Tensor) -> Tensor:
        return (self._shown(frames).abs() - self._truth).norm() / self._truth.norm()

    def _shown(self, frames: Tensor) -> Tensor:
        """The scored part of a run's image, before it is evened out: the truth has no bias field to lose."""
        view = replace(self.model._view, gain=None)
        shown = [view.shown(f, each, self.data._warp_of(f))[*self._scored] for f, each in enumerate(frames)]
        return torch.stack(shown).to(frames.device)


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
