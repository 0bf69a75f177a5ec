"""Approximate inverses of the Hessian, which turn a gradient into a better direction."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from recon.runtime.storage import Store
from recon.runtime.vectors import dot, over_sum
from recon.solvers.problem.blocks import Blocks
from recon.solvers.problem.kernels.plain import ActiveTerm
from recon.solvers.problem.unknown import Part

# From a chest from CT. Total variation curves only where the image is flat, so this share of it counts in
# k-space; and this share of the shift stands for what the sampling leaves out, such as the coils.
_OF_SPATIAL, _OF_SHIFT = 0.3, 0.1


class Preconditioner:
    """The Hessian is taken to couple the frames of one voxel, by the terms' differences between frames.

    A shift stands for the data term. Where frames share their detail, that is too coarse: the data term is 1
    in the centre of k-space, and a fortieth of that at the edge. Given its ``sampling``, the Hessian is taken
    to be diagonal in k-space and in the modes of those differences, which halves the iterations.
    """

    def __init__(self, blocks: Sequence[Blocks], part: Part, sampling: Tensor | None) -> None:
        self._part, self._frames, dtype = part, part.frames, part.like.dtype
        device = part.frames.storage.device
        self._identity = torch.eye(part.frames.count, dtype=torch.float64, device=device)
        self._couplings = [each.coupling(self._identity, dtype) for each in blocks]
        self._sampling = None if sampling is None else sampling.to(device, dtype.to_real())

    def _hessian(self, terms: Sequence[ActiveTerm], shift: Tensor | float) -> Tensor | None:
        """shift I + the terms' Hessian among the frames of one voxel; None if it would be a multiple of I.

        Among several components such a multiple counts too.
        """
        known = self._known(terms)
        if self._part.name is None and not any(term.blocks.successor for term, _ in known):
            return None
        return sum((term.curvature.mean() * coupling for term, coupling in known), shift * self._identity)

    def apply(self, terms: Sequence[ActiveTerm], shift: float, gradient: Store) -> Tensor | None:
        """Replace g by z = P g, and return <g, z>; None if there is nothing to do."""
        gain = self._part.gain
        if (hessian := self._hessian(terms, gain * shift)) is None:
            return None
        if self._sampling is None:
            # Unlike `inv`, this reads no error flag back from the device. The matrix is positive definite.
            return self._frames.mix(torch.linalg.inv_ex(hessian).inverse, gradient)
        in_space = self._sampling if self._part.name is None else self._sampling * gain
        in_time = _OF_SHIFT * gain * shift * self._identity.diagonal()
        for term, coupling in self._known(terms):
            if term.blocks.stencil is not None and not term.blocks.successor:
                in_space = in_space + _OF_SPATIAL * term.curvature.mean() * self._laplacian
            else:
                in_time = in_time + term.curvature.mean() * (self._modes * (coupling @ self._modes)).sum(0)

        def divide(mode: int) -> Tensor:
            values = gradient[mode]
            divided = torch.fft.ifftn(over_sum(torch.fft.fftn(values), in_space, in_time[mode]))
            product, gradient[mode] = dot(values, divided), divided
            return product

        self._frames.mix(self._modes.T, gradient)
        product = self._frames.total(divide)
        self._frames.mix(self._modes, gradient)
        return product

    def _known(self, terms: Sequence[ActiveTerm]) -> list[tuple[ActiveTerm, Tensor]]:
        pairs = zip(terms, self._couplings, strict=True)
        return [(term, coupling) for term, coupling in pairs if term.blocks.owners and not term.form.curved]

    @cached_property
    def _modes(self) -> Tensor:
        """The couplings commute, so any uneven sum has the eigenvectors of all. No weight changes them."""
        uneven = (each.cpu() * math.pi**index for index, each in enumerate(self._couplings))
        total = sum(uneven, torch.zeros_like(self._identity, device="cpu"))
        # Equal eigenvalues leave a choice, in which all processes must agree.
        modes = torch.linalg.eigh(total).eigenvectors * self._frames.leads
        return self._frames.sum_over_processes(modes.to(self._identity.device))

    @cached_property
    def _laplacian(self) -> Tensor:
        """The spectrum of the spatial differences' D^H D."""
        assert self._sampling is not None
        x, y, z = (2 - 2 * torch.cos(2 * math.pi * torch.fft.fftfreq(n)) for n in self._sampling.shape)
        return x[:, None, None].to(self._sampling) + (y[:, None] + z).to(self._sampling)
