"""Spokes that are kept out of a model, and show with no truth how good its solution is."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from recon.errors import ReconError
from recon.learning.features import features
from recon.learning.settings import HoldOutSettings
from recon.model.assembly import assemble
from recon.model.gated import GatedScan
from recon.model.model import Model
from recon.operators import CardiacDifference
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Store
from recon.runtime.vectors import dot
from recon.settings import RunSettings
from recon.solvers import Measurements, Regularizer, Term
from recon.solvers.problem.terms import reweighted

#: For each frame, its trajectory, samples and weights.
HeldSpokes = Mapping[int, Sequence[Tensor]]


class _PartOfHeartbeat(CardiacDifference):
    cyclic = False


class _SolvedOften(Measurements):
    """Keeps each Toeplitz kernel, which costs as much as a brief solve."""

    @cached_property
    def _kernels(self) -> dict[int, Tensor]:
        return {}

    def toeplitz_kernel(self, frame: int) -> Tensor:
        if frame not in self._kernels:
            self._kernels[frame] = super().toeplitz_kernel(frame)
        return self._kernels[frame]


class FrameSubset:
    """Some frames of a model, as a problem of their own.

    It lies where a run solves: on the header's grid, on a wider one, or in the region round the heart.

    Attributes
    ----------
    frames
        The model's number for each of its own frames.
    data
        Their measurements. It keeps none of the other frames' alive.
    """

    def __init__(self, model: Model, phases: Sequence[int], states: Sequence[int]) -> None:
        whole, self._weighting = model.data, model._weighting
        self.frames = [phase * whole.frames.shape[1] + state for phase in phases for state in states]
        self._cyclic = len(phases) == whole.frames.shape[0]
        self._noise_gain = (whole.frames.count / len(self.frames)) ** 0.5
        frames = FrameSet((len(phases), len(states)), whole.frames.storage, whole.frames.workers)
        self._operators = whole.matrix, frames, whole.coil_maps, whole.backend, whole.tolerance, whole.device
        self._motion = (
            [warp.displacement if (warp := whole.warps[state]) else None for state in states],
            whole.cardiac_warp.displacement[list(phases)] if whole.cardiac_warp else None,
        )
        self.data = self.empty_measurements(whole.toeplitz)
        self.data._sampling, self.data.tolerance_share = whole._sampling, whole.tolerance_share
        for own, frame in enumerate(self.frames):
            for name in ("points", "root_weights", "samples"):
                getattr(self.data, name)[own] = getattr(whole, name)[frame]

    def empty_measurements(self, toeplitz: bool) -> Measurements:
        return _SolvedOften(*self._operators, toeplitz, *self._motion)

    def terms(self, regularizer: Regularizer, weights: Sequence[float | Tensor]) -> list[Term]:
        """The terms that do for these frames what the three weights do for the whole scan."""
        # Fewer frames average less of the noise away, and leave more of it to the spatial term.
        return self.own_terms(reweighted(regularizer, weights[0] * self._noise_gain, *weights[1:]))

    def own_terms(self, regularizer: Regularizer) -> list[Term]:
        """The whole scan's terms as they are."""
        terms = self._weighting.terms(regularizer)
        for term in terms:
            if term.operator is CardiacDifference and not self._cyclic:
                term.operator = _PartOfHeartbeat
        return terms


def hold_out(
    gated: GatedScan,
    settings: RunSettings,
    design: HoldOutSettings,
    frames: Iterable[int],
    scratch: Path | None = None,
) -> tuple[Model, HeldSpokes]:
    """The model without a share of these frames' spokes, and those spokes."""
    rows, random = gated.used.frames(), np.random.default_rng(design.seed)
    held = {
        frame: np.sort(random.choice(rows[frame], int(design.share * len(rows[frame])), replace=False))
        for frame in frames
    }
    if not sum(map(len, held.values())):
        raise ReconError(f"The frames have too few readouts to hold out a share of {design.share}.")
    rest = replace(gated, gating=gated.used.without(np.concatenate(list(held.values()))))
    model, read = assemble(rest, settings, scratch)
    unseen = [read(each)[:2] for each in held.values()]
    shares = _shares_of_k_space([trajectory for trajectory, _ in unseen], model.data.matrix)
    return model, {frame: (*each, share) for frame, each, share in zip(held, unseen, shares, strict=True)}


def measurements_of(held: HeldSpokes, subset: FrameSubset) -> Measurements:
    data = subset.empty_measurements(toeplitz=False)
    for own, frame in enumerate(subset.frames):
        data.set_frame(own, *held[frame])
    return data


def prediction_error(held: Measurements, frames: Store | Tensor | Sequence[Tensor]) -> Tensor:
    """The held-out samples' squared error over their energy: that of the image, plus the noise."""

    def squares(frame: int) -> Tensor:
        samples = held.samples[frame]
        residual = held.forward(frame, frames[frame]) - samples
        return torch.stack([dot(residual, residual), dot(samples, samples)])

    error, energy = held.frames.total(squares)
    return error / energy


class HeldOut(FrameSubset):
    """The first few frames at full resolution, less some of their spokes, which are to be predicted.

    Attributes
    ----------
    data, first
        What a solver takes. The held-out spokes have no part in either.
    features
        Of the whole scan, for a model of the weights.
    """

    def __init__(
        self, gated: GatedScan, settings: RunSettings, design: HoldOutSettings, scratch: Path | None = None
    ) -> None:
        cardiac, respiratory = gated.used.shape
        phases = range(min(design.cardiac_frames, cardiac))
        states = range(min(design.respiratory_frames, respiratory))
        frames = [phase * respiratory + state for phase in phases for state in states]
        model, held = hold_out(gated, settings, design, frames, scratch)
        super().__init__(model, phases, states)
        self.first, self.features, self.in_region = model.gridded, features(model), model.roi is not None
        self._held = measurements_of(held, self)

    def loss(self, frames: Store | Tensor) -> Tensor:
        return prediction_error(self._held, frames)


def _shares_of_k_space(trajectories: list[Tensor], matrix: Sequence[int]) -> list[Tensor]:
    """The volume of each sample's shell over the samples in it, so that a sum over samples is Parseval's."""
    radii = [(each / torch.tensor(matrix) * max(matrix)).norm(dim=1) for each in trajectories]
    shells = [each.round().long() for each in radii]
    counts, power = torch.bincount(torch.cat(shells)), sum(size > 1 for size in matrix)
    centres = torch.arange(len(counts))
    volumes = (centres + 0.5) ** power - (centres - 0.5).clamp(min=0) ** power
    return [(volumes / counts.clamp(min=1))[each] for each in shells]
