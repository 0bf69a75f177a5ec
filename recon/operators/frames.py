"""One operator for each frame, without padding frames to one length."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from recon.errors import ReconError
from recon.operators.base import Composite, LinearOperator


class Framewise(Composite):
    """(cardiac, respiratory, x, y, z) -> (..., samples): each frame through its own operator, and joined.

    Parameters
    ----------
    operators
        One per frame, the respiratory index varying fastest. They may differ in their last output axis only.
    frames
        The numbers of cardiac and respiratory bins.
    """

    def __init__(self, operators: Sequence[LinearOperator], frames: tuple[int, int]) -> None:
        if len(operators) != math.prod(frames):
            raise ReconError(
                f"{frames[0]} x {frames[1]} frames need as many operators, not {len(operators)}."
            )
        if len({(operator.input_shape, operator.output_shape[:-1]) for operator in operators}) != 1:
            raise ReconError("The operators of all frames must agree in shape, but for their samples.")
        first = operators[0]
        lengths = [operator.output_shape[-1] for operator in operators]
        super().__init__((*frames, *first.input_shape), (*first.output_shape[:-1], sum(lengths)))
        self.lengths = lengths
        self.operators = nn.ModuleList(operators)

    def _forward(self, x: Tensor) -> Tensor:
        axis = x.ndim - len(self.input_shape)
        frames = x.flatten(axis, axis + 1).unbind(axis)
        return torch.cat([each(frame) for each, frame in zip(self.operators, frames, strict=True)], -1)

    def _adjoint(self, y: Tensor) -> Tensor:
        axis = y.ndim - len(self.output_shape)
        parts = zip(self.operators, y.split(self.lengths, -1), strict=True)
        frames = [each.adjoint(part) for each, part in parts]  # type: ignore[operator]
        return torch.stack(frames, axis).unflatten(axis, self.input_shape[:2])

    def expression(self) -> str:
        kinds = sorted({each.expression() for each in self.as_frames()}, key=len, reverse=True)
        return f"Framewise({' or '.join(kinds)})"

    def as_frames(self) -> Sequence[LinearOperator]:
        return list(self.operators)  # type: ignore[arg-type]
