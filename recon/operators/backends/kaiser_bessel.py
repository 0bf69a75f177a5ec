"""torchkbnufft, the back end for any device."""

import warnings
from typing import Any

from torch import Tensor

from recon.operators.backends.base import Backend

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=".*torch.jit.*")
    import torchkbnufft

_KERNEL_WIDTH = 6


class KaiserBessel(Backend):
    """Table interpolation on a twofold grid. Its error is about 1e-3, whatever the tolerance."""

    def forward(self, images: Tensor, points: Tensor, tolerance: float) -> Tensor:
        return self._module(torchkbnufft.KbNufft, tuple(images.shape[1:]), points)(images[None], points)[0]

    def adjoint(self, samples: Tensor, points: Tensor, shape: tuple[int, ...], tolerance: float) -> Tensor:
        return self._module(torchkbnufft.KbNufftAdjoint, shape, points)(samples[None], points)[0]

    def _module(self, kind: Any, shape: tuple[int, ...], points: Tensor) -> Any:
        def build() -> Any:
            return kind(
                im_size=shape,
                grid_size=[max(2 * size, _KERNEL_WIDTH) for size in shape],
                numpoints=_KERNEL_WIDTH,
                n_shift=[size // 2 for size in shape],
                dtype=points.dtype,
            ).to(points.device)

        return self._cached((kind, shape, points.dtype, points.device), build)
