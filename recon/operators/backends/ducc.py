"""ducc0, an optional CPU back end under the GPL."""

from typing import Any

import ducc0
import torch
from torch import Tensor

from recon.operators.backends.base import Backend, Transform


class Ducc(Backend):
    """A ducc0 plan belongs to its points, so each call makes one and uses it for the whole batch."""

    def forward(self, images: Tensor, transform: Transform) -> Tensor:
        plan = _plan(transform)
        samples = images.new_empty((len(images), transform.points.shape[1]))
        for image, result in zip(images.numpy(), samples.numpy(), strict=True):
            plan.u2nu(grid=image, forward=True, out=result)
        return samples

    def adjoint(self, samples: Tensor, transform: Transform) -> Tensor:
        plan = _plan(transform)
        images = samples.new_empty((len(samples), *transform.shape))
        for values, result in zip(samples.numpy(), images.numpy(), strict=True):
            plan.nu2u(points=values, forward=False, out=result)
        return images


def _plan(transform: Transform) -> Any:
    # The same `nu2u` hint in both directions gives the same kernel, and so an exact adjoint.
    return ducc0.nufft.plan(
        nu2u=False,
        coord=transform.points.T.contiguous().numpy(),
        grid_shape=transform.shape,
        epsilon=transform.tolerance,
        nthreads=torch.get_num_threads(),
    )
