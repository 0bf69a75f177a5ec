"""The deformation of the heart through its beat."""

from collections.abc import Sequence
from operator import is_not

import torch
from torch import Tensor

from recon.errors import ReconError
from recon.operators.base import LinearOperator, keep
from recon.operators.slides import Slides, as_slides, at_knots, between_knots
from recon.operators.warp import Warp

# The slides bend where the field does not, so a few knots are refined to about so many.
_FEWEST_KNOTS = 16


class CardiacWarp(LinearOperator):
    """(cardiac, respiratory, x, y, z) -> the same: y(p) = x(p + u(p)), for a smooth u in each phase.

    If x holds the heart in one shape throughout, the result beats. So differences between the phases of x
    are taken along the motion, and do not blur what moves. Unlike ``Warp`` it slides the image along one
    axis after the other, between eight voxels each time. That is several times faster, and a bright edge does
    not ring across the image; but between the voxels it rolls off the outer fifth of the band.

    Parameters
    ----------
    shape
        Of the image.
    displacement
        (cardiac, 3, i, j, k) in voxels, at knots that are spread evenly from the first voxel to the last.
        Between them it is interpolated linearly. If it asks for a gradient it gets one.

    Examples
    --------
    >>> second_phase_along_x = torch.zeros(2, 3, 1, 1, 1)
    >>> second_phase_along_x[1, 0] = 1
    >>> x = torch.tensor([1.0, 2, 3, 4]).view(4, 1, 1).expand(2, 1, 4, 1, 1)
    >>> CardiacWarp(x.shape, second_phase_along_x)(x).real.squeeze().round()
    tensor([[1., 2., 3., 4.],
            [2., 3., 4., 1.]])
    """

    image_axes = 5
    displacement: Tensor

    def __init__(self, shape: Sequence[int], displacement: Tensor) -> None:
        displacement = torch.as_tensor(displacement)
        fits = len(shape) == displacement.ndim == 5 and displacement.shape[:2] == (shape[0], 3)
        if not fits or not displacement.is_floating_point():
            raise ReconError(
                "CardiacWarp needs the shape (cardiac, respiratory, x, y, z) and real displacements of shape "
                f"(cardiac, 3, i, j, k), not {tuple(shape)} and {displacement.dtype} of shape "
                f"{tuple(displacement.shape)}."
            )
        if not displacement.isfinite().all():
            raise ReconError("The displacements hold NaN or infinity.")
        super().__init__(shape, shape)
        keep(self, "displacement", displacement)
        self._kept: dict[tuple[int, int], tuple[list[Tensor], list[int], Tensor]] = {}

    def of_phase(self, phase: int, further: Warp | None = None) -> LinearOperator:
        """The warp of one phase's (x, y, z) frames, with a ``further`` one's field added at its knots."""
        fields = [self.displacement, *([further.displacement] if further else [])]
        if any(u.is_inference() or (u.requires_grad and torch.is_grad_enabled()) for u in fields):
            return Slides(self.input_shape[2:], self._slides(phase, *fields))
        # Kept for as long as the displacements stay as they are.
        key, versions = (phase, id(further)), [u._version for u in fields]
        of, at, slides = self._kept.get(key, ([], [], fields[0]))
        if at != versions or any(map(is_not, of, fields)):
            slides = self._slides(phase, *fields)
            if not slides.is_inference():
                self._kept[key] = fields, versions, slides
        return Slides(self.input_shape[2:], slides)

    def _slides(self, phase: int, field: Tensor, further: Tensor | None = None) -> Tensor:
        matrix = self.input_shape[2:]
        counts = tuple(_refined(*pair) for pair in zip(field.shape[2:], matrix, strict=True))
        knots = between_knots(field[phase], counts)
        return as_slides(knots if further is None else knots + at_knots(further.to(knots), counts), matrix)

    def _forward(self, x: Tensor) -> Tensor:
        return torch.stack([self.of_phase(phase)(each) for phase, each in enumerate(x.unbind(-5))], -5)

    def _adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([self.of_phase(c).adjoint(each) for c, each in enumerate(y.unbind(-5))], -5)


def _refined(knots: int, size: int) -> int:
    """A number of knots that includes these."""
    spans = max(1, knots - 1)
    return max(knots, 1 + spans * ((min(size, _FEWEST_KNOTS) - 1) // spans))
