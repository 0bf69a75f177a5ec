"""Locally low rank in time: neighbouring voxels share a few time courses."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from recon.errors import ReconError
from recon.problem.penalties import Penalty


class LocallyLowRank(Penalty):
    """g(x) = c times the sum over blocks of the nuclear norm of the block's (voxels, frames) matrix.

    It takes the whole (cardiac, respiratory, x, y, z) image. Blocks tile it from voxel (0, 0, 0), and those
    at the far edges may be smaller. c = voxels^(1/2) + frames^(1/2) of a full block is the largest singular
    value of unit noise, so a weight means about the same for every block size.

    Parameters
    ----------
    block
        The edge of a block, in voxels.
    """

    def __init__(self, block: int = 8) -> None:
        super().__init__(self._value, self._prox)
        if block < 1:
            raise ReconError(f"A low-rank block must be at least 1 voxel wide, not {block}.")
        self.block = block

    def extra_repr(self) -> str:
        return f"block={self.block}"

    def _value(self, image: Tensor) -> Tensor:
        edges, scale = self._tiling(image)
        grams = (_gram(_matrices(slab, edges)) for slab in image.split(edges[0], 2))
        return scale * torch.stack([torch.linalg.eigvalsh(g).clamp(min=0).sqrt().sum() for g in grams]).sum()

    def _prox(self, image: Tensor, t: Tensor) -> Tensor:
        if t.numel() > 1:
            raise ReconError("LocallyLowRank takes one weight for the whole image, and no map.")
        (edges, scale), slabs = self._tiling(image), []
        for slab in image.split(edges[0], 2):
            matrices = _matrices(slab, edges)
            shrinkage = _Shrinkage.apply(_gram(matrices), scale * t.double().reshape(()))
            slabs.append(_slab(shrinkage.to(image.dtype) @ matrices, slab.shape, edges))
        return torch.cat(slabs, 2)

    def _tiling(self, image: Tensor) -> tuple[list[int], float]:
        if image.ndim != 5:
            raise ReconError(
                f"LocallyLowRank takes the whole image, not the shape {tuple(image.shape)}. "
                "Use Identity(data.shape) as its operator."
            )
        edges = [min(self.block, size) for size in image.shape[2:]]
        return edges, math.sqrt(math.prod(edges)) + math.sqrt(image.shape[0] * image.shape[1])


def _matrices(slab: Tensor, edges: list[int]) -> Tensor:
    """(blocks, frames, voxels) of one layer of blocks. Padding with zeros changes no singular value."""
    padded = pad(slab.flatten(0, 1), (0, -slab.shape[4] % edges[2], 0, -slab.shape[3] % edges[1]))
    tiled = padded.unflatten(3, (-1, edges[2])).unflatten(2, (-1, edges[1]))
    return tiled.permute(2, 4, 0, 1, 3, 5).flatten(3).flatten(0, 1)


def _slab(matrices: Tensor, shape: torch.Size, edges: list[int]) -> Tensor:
    _, _, x, y, z = shape
    tiled = matrices.unflatten(2, (x, *edges[1:])).unflatten(0, (math.ceil(y / edges[1]), -1))
    return tiled.permute(2, 3, 0, 4, 1, 5).flatten(4).flatten(2, 3)[..., :y, :z].reshape(shape)


def _gram(matrices: Tensor) -> Tensor:
    """In double precision, since it squares the range of the singular values."""
    wide = matrices.to(torch.complex128)
    return wide @ wide.mH


class _Shrinkage(torch.autograd.Function):
    """f(G) for G = M M^H and f(s^2) = max(1 - t / s, 0), so that f(G) M has M's singular values less t.

    The backward takes divided differences of f. That of ``eigh`` is infinite where eigenvalues are equal, as
    they are for an image that does not move.
    """

    @staticmethod
    def forward(ctx: Any, gram: Tensor, t: Tensor) -> Tensor:
        squares, vectors = torch.linalg.eigh(gram)
        singular = squares.clamp(min=1e-100).sqrt()
        kept = (1 - t / singular).clamp(min=0)
        ctx.save_for_backward(singular, kept, vectors, t)
        return (vectors * kept[:, None]) @ vectors.mH

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        singular, kept, vectors, t = ctx.saved_tensors
        rotated = vectors.mH @ gradient @ vectors
        a, b, above = singular[:, :, None], singular[:, None], kept > 0
        across = (kept[:, :, None] - kept[:, None]) / torch.where(a == b, 1, a.square() - b.square())
        divided = torch.where(above[:, :, None] & above[:, None], t / (a * b * (a + b)), across)
        of_t = -(rotated.diagonal(0, 1, 2).real * above / singular).sum()
        return vectors @ (divided * rotated) @ vectors.mH, of_t
