"""A small problem that shows, with no truth, how good a choice of weights is."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from recon.errors import ReconError
from recon.learning.settings import HoldOutSettings
from recon.learning.weight_maps import guides
from recon.learning.weights import features
from recon.models.assembly import assemble
from recon.models.gated import GatedScan
from recon.operators import CardiacDifference
from recon.problem.terms import reweighted
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Store
from recon.runtime.vectors import dot
from recon.settings import RunSettings
from recon.solvers import Measurements, Regularizer, Term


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


class HeldOut:
    """A few neighbouring frames at full resolution, less some of their spokes, which are to be predicted.

    They lie where a run solves: on the header's grid, on a wider one, or in the region round the heart.

    Attributes
    ----------
    data, first
        What a solver takes. The held-out spokes have no part in either.
    features, guides
        Of the whole scan, for a model of the weights. There are guides only if ``guided``.
    """

    data: Measurements
    _held: Measurements

    def __init__(
        self,
        gated: GatedScan,
        settings: RunSettings,
        design: HoldOutSettings,
        scratch: Path | None = None,
        guided: bool = False,
    ) -> None:
        gating = gated.used
        shape = min(design.cardiac_frames, gating.shape[0]), min(design.respiratory_frames, gating.shape[1])
        all_rows, random = gating.frames(), np.random.default_rng(design.seed)
        rows = [
            all_rows[cardiac * gating.shape[1] + respiratory] for cardiac, respiratory in np.ndindex(shape)
        ]
        held = [np.sort(random.choice(each, int(design.share * len(each)), replace=False)) for each in rows]
        if not sum(map(len, held)):
            raise ReconError(f"The frames have too few readouts to hold out a share of {design.share}.")
        model, read = assemble(replace(gated, gating=gating.without(np.concatenate(held))), settings, scratch)
        self.first, self.features, whole = model.gridded, features(model), model.data
        self.guides = guides(model) if guided else None
        self.in_region, self._weighting = model.roi is not None, model._weighting
        self._cyclic = shape[0] == gating.shape[0]
        self._noise_gain = (len(all_rows) / len(rows)) ** 0.5

        frames = FrameSet(shape, whole.frames.storage, whole.frames.workers)
        fields = [warp.displacement if warp else None for warp in whole.warps[: shape[1]]]
        beat = whole.cardiac_warp.displacement[: shape[0]] if whole.cardiac_warp else None
        operators = whole.matrix, frames, whole.coil_maps, whole.backend, whole.tolerance, whole.device
        self.data, self._held = (
            _SolvedOften(*operators, toeplitz, fields, beat) for toeplitz in (whole.toeplitz, False)
        )
        self.data._sampling = whole._sampling
        unseen = [read(each)[:2] for each in held]
        shares = _shares_of_k_space([trajectory for trajectory, _ in unseen], whole.matrix)
        for frame, (cardiac, respiratory) in enumerate(np.ndindex(shape)):
            for name in ("points", "root_weights", "samples"):
                getattr(self.data, name)[frame] = getattr(whole, name)[
                    cardiac * gating.shape[1] + respiratory
                ]
            self._held.set_frame(frame, *unseen[frame], shares[frame])
        self._energy = frames.total(lambda frame: dot(self._held.samples[frame], self._held.samples[frame]))

    def terms(self, regularizer: Regularizer, weights: Sequence[float | Tensor]) -> list[Term]:
        """The terms that do for these frames what the three weights do for the whole scan."""
        # Fewer frames average less of the noise away, and leave more of it to the spatial term.
        terms = self._weighting.terms(reweighted(regularizer, weights[0] * self._noise_gain, *weights[1:]))
        for term in terms:
            if term.operator is CardiacDifference and not self._cyclic:
                term.operator = _PartOfHeartbeat
        return terms

    def loss(self, frames: Store | Tensor) -> Tensor:
        """The held-out samples' squared error over their energy: that of the image, plus the noise."""

        def error(frame: int) -> Tensor:
            residual = self._held.forward(frame, frames[frame]) - self._held.samples[frame]
            return dot(residual, residual)

        return self._held.frames.total(error) / self._energy


def _shares_of_k_space(trajectories: list[Tensor], matrix: Sequence[int]) -> list[Tensor]:
    """The volume of each sample's shell over the samples in it, so that a sum over samples is Parseval's."""
    radii = [(each / torch.tensor(matrix) * max(matrix)).norm(dim=1) for each in trajectories]
    shells = [each.round().long() for each in radii]
    counts, power = torch.bincount(torch.cat(shells)), sum(size > 1 for size in matrix)
    centres = torch.arange(len(counts))
    volumes = (centres + 0.5) ** power - (centres - 0.5).clamp(min=0) ** power
    return [(volumes / counts.clamp(min=1))[each] for each in shells]
