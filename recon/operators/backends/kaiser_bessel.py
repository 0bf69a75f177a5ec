"""torchkbnufft, the back end for any device."""

import logging
import math
import warnings
from functools import cache
from typing import Any

from torch import Tensor

from recon.operators.backends.base import Backend, Transform

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message=".*torch.jit.*")
    import torchkbnufft

log = logging.getLogger(__name__)

# It takes the nearest entry of a table of the kernel. Against a direct sum, the error is 0.85 over the
# entries for each cell, until the kernel's own limit of 1e-5 for a width of 6. A table of 2^17 takes two
# seconds.
_TABLE_ERROR, _FEWEST_ENTRIES, _MOST_ENTRIES = 0.9, 2**10, 2**17
_LOWEST_TOLERANCE = 1e-5


class KaiserBessel(Backend):
    """Table interpolation on a twofold grid. It reaches tolerances down to 1e-5."""

    def forward(self, images: Tensor, transform: Transform) -> Tensor:
        return self._module(torchkbnufft.KbNufft, transform)(images[None], transform.points)[0]

    def adjoint(self, samples: Tensor, transform: Transform) -> Tensor:
        return self._module(torchkbnufft.KbNufftAdjoint, transform)(samples[None], transform.points)[0]

    def _module(self, kind: Any, transform: Transform) -> Any:
        shape, points, (width, entries) = transform.shape, transform.points, _kernel(transform.tolerance)

        def build() -> Any:
            return kind(
                im_size=shape,
                grid_size=[max(2 * size, width) for size in shape],
                numpoints=width,
                table_oversamp=entries,
                n_shift=[size // 2 for size in shape],
                dtype=points.dtype,
            ).to(points.device)

        return self._cached((kind, shape, width, entries, points.dtype, points.device), build)


@cache
def _kernel(tolerance: float) -> tuple[int, int]:
    """Its width, and the table's entries for each cell. Cached, so that it warns once."""
    if tolerance < _LOWEST_TOLERANCE:
        log.warning(
            "torchkbnufft cannot reach a tolerance of %g, and errs by up to %g. FINUFFT can.",
            tolerance,
            _LOWEST_TOLERANCE,
        )
    entries = 2 ** math.ceil(math.log2(_TABLE_ERROR / max(tolerance, _LOWEST_TOLERANCE)))
    return 6 if tolerance >= 1e-4 else 7, min(max(entries, _FEWEST_ENTRIES), _MOST_ENTRIES)
