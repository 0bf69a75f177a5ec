"""torchkbnufft, the back end for any device."""

import warnings
from typing import Any

from torch import Tensor

from recon.operators.backends.base import Backend, Transform

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=".*torch.jit.*")
    import torchkbnufft

_KERNEL_WIDTH = 6


class KaiserBessel(Backend):
    """Table interpolation on a twofold grid. Its error is about 1e-3, whatever the tolerance."""

    def forward(self, images: Tensor, transform: Transform) -> Tensor:
        return self._module(torchkbnufft.KbNufft, transform)(images[None], transform.points)[0]

    def adjoint(self, samples: Tensor, transform: Transform) -> Tensor:
        return self._module(torchkbnufft.KbNufftAdjoint, transform)(samples[None], transform.points)[0]

    def _module(self, kind: Any, transform: Transform) -> Any:
        shape, points = transform.shape, transform.points

        def build() -> Any:
            return kind(
                im_size=shape,
                grid_size=[max(2 * size, _KERNEL_WIDTH) for size in shape],
                numpoints=_KERNEL_WIDTH,
                n_shift=[size // 2 for size in shape],
                dtype=points.dtype,
            ).to(points.device)

        return self._cached((kind, shape, points.dtype, points.device), build)
