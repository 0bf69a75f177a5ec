"""The project's own transform of volumes on a CPU."""

import logging
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from recon.errors import ReconError
from recon.operators.backends.base import Backend, Transform
from recon.operators.backends.flatiron import Finufft
from recon.operators.backends.libraries import why_finufft_clashes
from recon.operators.backends.planewise import stages
from recon.operators.backends.planewise.interpolation import LONGEST_AXIS, MOST_SAMPLES, Sorted, sort
from recon.operators.backends.planewise.plan import TransformPlan, plan_for
from recon.operators.backends.planewise.running import NO_MAP, runner
from recon.runtime.simd import LANES
from recon.runtime.vectors import flat, fresh_zeros

log = logging.getLogger(__name__)

#: The kernel's width, by the least tolerance that it meets.
_WIDTHS = {1e-2: 4, 5e-4: 6}
# In smaller volumes FINUFFT is as fast, and more accurate.
_FEWEST_VOXELS = 2000
#: For each transform, its image and its coil's map.
_Pairs = list[tuple[np.ndarray, np.ndarray]]


class Planewise(Backend):
    """Compiled loops for volumes in single precision, and FINUFFT, if that can run, for all else.

    It uses as many threads as torch has in the calling thread, and its result does not depend on them.
    """

    def __init__(self) -> None:
        super().__init__()
        self._for_the_rest: Backend = Finufft()
        if clash := why_finufft_clashes():
            from recon.operators.backends.kaiser_bessel import KaiserBessel

            log.info("Slices and small volumes go to torchkbnufft, which is slower. %s", clash)
            self._for_the_rest = KaiserBessel()

    def takes_maps(self, values: Tensor, transform: Transform) -> bool:
        shape = transform.shape
        volume = len(shape) == 3 and min(shape) >= LANES and math.prod(shape) >= _FEWEST_VOXELS
        single = values.dtype == torch.complex64 and transform.tolerance >= min(_WIDTHS)
        return volume and single and max(shape) <= LONGEST_AXIS and transform.points.shape[-1] <= MOST_SAMPLES

    def forward(self, images: Tensor, transform: Transform) -> Tensor:
        if not self.takes_maps(images, transform):
            return self._for_the_rest.forward(images, transform)
        return self._forward([(image, NO_MAP) for image in _each(images, transform.shape)], transform)

    def adjoint(self, samples: Tensor, transform: Transform) -> Tensor:
        if not self.takes_maps(samples, transform):
            return self._for_the_rest.adjoint(samples, transform)
        images = fresh_zeros((len(samples), *transform.shape))
        self._adjoint(samples, [(image, NO_MAP) for image in _each(images, transform.shape)], transform)
        return images

    def forward_with_maps(self, image: Tensor, maps: Tensor, transform: Transform) -> Tensor:
        return self._forward(_with_each_map(image, maps, transform.shape), transform)

    def adjoint_with_maps(self, samples: Tensor, maps: Tensor, transform: Transform) -> Tensor:
        image = fresh_zeros(transform.shape)
        self._adjoint(samples, _with_each_map(image, maps, transform.shape), transform)
        return image

    def _forward(self, sources: _Pairs, transform: Transform) -> Tensor:
        plan, points, run = self._prepared(transform)
        samples = np.empty((len(sources), len(points.order)), np.complex64)
        for source, result in zip(sources, samples.view(np.float32), strict=True):
            run(stages.into_middle, plan.x.size, *source)
            run(stages.middle_to_samples, plan.z.length, result, points)
        return torch.from_numpy(samples)

    def _adjoint(self, samples: Tensor, targets: _Pairs, transform: Transform) -> None:
        plan, points, run = self._prepared(transform)
        for values, target in zip(_each(samples, points.order.shape), targets, strict=True):
            run(stages.samples_to_middle, plan.z.length, values, points)
            run(stages.out_of_middle, plan.x.size, *target)

    def _prepared(self, transform: Transform) -> tuple[TransformPlan, Sorted, Callable[..., None]]:
        """Also gives a way to run a kernel on all of a count of planes."""
        width = next(width for least, width in _WIDTHS.items() if transform.tolerance >= least)
        plan = plan_for(transform.shape, width)
        if "sorted" not in transform.kept:
            lengths = plan.x.length, plan.y.length, plan.z.length
            transform.kept["sorted"] = sort(transform.checked_points(), lengths, width)
        work = math.prod(transform.shape) + transform.points.shape[1]
        return plan, transform.kept["sorted"], runner(plan, work)


def _each(values: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    """The memory of each of a batch, if it has the plan's shape. The kernels check nothing themselves."""
    if values.shape[1:] != shape or values.dtype != torch.complex64:
        raise ReconError(
            f"The NUFFT's plan is for images, coil maps or samples of shape {shape} in torch.complex64, not "
            f"{tuple(values.shape[1:])} in {values.dtype}. Make a new operator when a shape changes."
        )
    return flat(values).reshape(len(values), 2 * math.prod(shape))


def _with_each_map(image: Tensor, maps: Tensor, shape: tuple[int, ...]) -> _Pairs:
    (voxels,) = _each(image[None], shape)
    return [(voxels, coil) for coil in _each(maps, shape)]
