"""Registration of small volumes, in torch. Displacements are in voxels, along the volumes' axes."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from recon.operators.slides import between_knots
from recon.runtime.sampling import sampled
from recon.scan.resampling import smoothed

# Edges are what lies between these two scales. Shading is smoother, and noise finer.
_FINE_MM, _BROAD_MM = 3.0, 9.0
_KNOT_MM, _STRAIN_WEIGHT, _EVEN_STRAIN_FREE = 22.0, 0.02, 0.85


def edges(magnitude: Tensor, voxel_mm: np.ndarray) -> Tensor:
    """A band-pass, on which a change of shading moves nothing."""
    fine = np.maximum(_FINE_MM / voxel_mm, 0.7)
    return smoothed(magnitude, fine) - smoothed(magnitude, np.maximum(_BROAD_MM / voxel_mm, 2 * fine))


def misfit(fixed: Tensor, moving: Tensor, weights: Tensor, displacement: Tensor) -> Tensor:
    """One less the weighted correlation of fixed(p) with moving(p + u)."""
    moved = sampled(moving, displacement)
    weighted = (weights * moved).flatten()
    energies = (weights * fixed).flatten().dot(fixed.flatten()) * weighted.dot(moved.flatten())
    return 1 - weighted.dot(fixed.flatten()) / energies.clamp(min=1e-30).sqrt()


def find_translation(fixed: Tensor, moving: Tensor, weights: Tensor, first: Tensor) -> Tensor:
    """(3,) u for which moving(p + u) is most like fixed(p)."""
    # Linear interpolation has a kink at each whole voxel.
    return _minimised(lambda shift: misfit(fixed, moving, weights, shift), first + 0.03, 15)


def find_deformation(
    fixed: Tensor, moving: Tensor, weights: Tensor, voxel_mm: np.ndarray, cautious: bool = False
) -> Tensor:
    """(3, x, y, z) a smooth u for which moving(p + u(p)) is most like fixed(p).

    An even stretch or turn costs little. A ``cautious`` fit resists it too: less noisy, but too small.
    """
    free, steps = (0.0, 20) if cautious else (_EVEN_STRAIN_FREE, 50)
    knots = [max(2, round(size * mm / _KNOT_MM) + 1) for size, mm in zip(fixed.shape, voxel_mm, strict=True)]
    to_strain = torch.from_numpy(voxel_mm / _KNOT_MM).float().view(3, 1, 1, 1)

    def field(values: Tensor) -> Tensor:
        return between_knots(values.to(fixed.device), tuple(fixed.shape))

    def cost(values: Tensor) -> Tensor:
        strains = [to_strain * values.diff(dim=axis) for axis in (1, 2, 3)]
        energy = sum((each - free * each.mean((1, 2, 3), keepdim=True)).square().sum() for each in strains)
        return misfit(fixed, moving, weights, field(values)).cpu() + _STRAIN_WEIGHT * energy

    return field(_minimised(cost, torch.full((3, *knots), 0.01), steps))


def _minimised(cost: Callable[[Tensor], Tensor], first: Tensor, steps: int) -> Tensor:
    # SciPy's, as torch's optimisers take seconds to import.
    from scipy.optimize import minimize

    def with_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.inference_mode(False), torch.enable_grad():
            values = torch.tensor(flat, dtype=torch.float32, requires_grad=True)
            value = 100 * cost(values.view(first.shape))
            return float(value.detach()), torch.autograd.grad(value, values)[0].double().numpy()

    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-5}
    # Taking turns this quickly, the threads of SciPy's BLAS and of torch would wait for each other.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        found = minimize(with_gradient, first.flatten().numpy(), jac=True, method="L-BFGS-B", options=options)
    finally:
        torch.set_num_threads(threads)
    return torch.from_numpy(found.x).float().view(first.shape)
