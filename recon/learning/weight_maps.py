"""A small convolutional network that says where each term should be weaker or stronger."""

import math

import torch
from torch import Tensor, nn

from recon.errors import ReconError
from recon.model.model import Model
from recon.solvers.problem.terms import WEIGHT_NAMES

_GUIDES, _CHANNELS = 4, 8
# A map stays within a factor of e^3, about 20, of its constant weight.
_LARGEST_LOGARITHM = 3.0
# Where bright tissue is 1, changes below this count as none.
_FAINT = 0.02


def data_weight(model: Model) -> float:
    """How much the data count beside a weight of the regulariser. What the networks see is scaled by it."""
    return 1 / model.weighting.factors[0]


@torch.no_grad()
def guides(model: Model) -> Tensor:
    """(4, x, y, z): the gridded image's magnitude, and how much it beats, breathes and flickers.

    The last three are components of what each frame's data add to that image, A^H (b - A x): the
    heartbeat's first harmonic, the slope over the breath, and one that alternates and so is mostly noise.
    """
    data, static, weight = model.data, model.gridded, data_weight(model)
    cardiac, respiratory = data.frames.shape

    def add(total: Tensor, frame: int) -> None:
        phase, depth = divmod(frame, respiratory)
        angle = 2 * math.pi * phase / cardiac
        patterns = [math.cos(angle), math.sin(angle), 2 * (depth + 0.5) / respiratory - 1]
        change = data.adjoint(frame, data.frame_samples[frame] - data.forward(frame, static))
        for part, share in zip(total, [*patterns, (-1) ** (phase + depth)], strict=True):
            part.add_(change, alpha=weight * share / data.frames.count)

    cosine, sine, slope, flicker = data.frames.accumulate(
        lambda: static.new_zeros(4, *static.shape), add
    ).abs()
    changes = torch.stack([cosine.hypot(sine), slope, flicker])
    return torch.cat([static.abs()[None].clamp(max=3), (changes / _FAINT).log1p()]).float()


class MapNetwork(nn.Module):
    """From the (4, x, y, z) ``guides`` to a factor on each weight, whose logarithm ``layers`` give."""

    def __init__(self, layers: nn.Module | None = None) -> None:
        super().__init__()
        self.layers = _convolutions() if layers is None else layers

    def forward(self, given: Tensor) -> Tensor:
        # The parameters stay on the host, with the optimiser and the file.
        tensors = (*self.layers.named_parameters(), *self.layers.named_buffers())
        moved = {name: each.to(given.device) for name, each in tensors}
        logarithms = torch.func.functional_call(self.layers, moved, given)
        if logarithms.shape != (wanted := (len(WEIGHT_NAMES), *given.shape[1:])):
            raise ReconError(
                f"A network of maps must return the shape {wanted}, not {tuple(logarithms.shape)}."
            )
        return (_LARGEST_LOGARITHM * (logarithms / _LARGEST_LOGARITHM).tanh()).exp()


def _convolutions() -> nn.Module:
    """Untrained, they give zeros."""
    last = nn.Conv3d(_CHANNELS, len(WEIGHT_NAMES), 1, bias=False)
    nn.init.zeros_(last.weight)
    return nn.Sequential(
        nn.Conv3d(_GUIDES, _CHANNELS, 3, padding=1),
        nn.SiLU(),
        nn.Conv3d(_CHANNELS, _CHANNELS, 3, padding=1),
        nn.SiLU(),
        last,
    )
