"""Deformable registration of one frame of a bright-blood cine to another.

Blood shows no motion of its own, so the images cannot say how far a valve plane has moved between its hinges.
A merely smooth field lags there, and lowers the ejection fraction. So the field is held to two rules instead:
tissue keeps its volume, and each pool shrinks or swells evenly, without swirling.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from recon.runtime.axes import along_axes
from recon.runtime.sampling import sampled

# The weights of the squared errors of those two rules, and of the curl outside the pools, against squared
# differences of an image whose blood is 1.
_VOLUME, _CURL_OF_BLOOD, _CURL = 0.02, 0.15, 0.001
# The field is a sum of cosines, whose shortest half wave is this many voxels.
_HALF_WAVE, _CURVATURE = 2.5, 0.001
#: Enough to get from one frame to the next.
STEPS = 25


class Registration:
    """Finds fields u such that a fixed image at p is a moving one at p + u(p).

    The voxels are cubes, and count by their ``weight``. A cell is two of them along each axis.
    """

    def __init__(self, weight: Tensor) -> None:
        self._weight = weight
        self._at_voxels = [_cosines(side, torch.arange(side) + 0.5) for side in weight.shape]
        self._at_corners = [_cosines(side, torch.arange(0.0, side + 1, 2)) for side in weight.shape]
        x, y, z = (_waves(side).square() for side in weight.shape)
        stiffness = (_VOLUME + _CURL + _CURL_OF_BLOOD / 3) / 2 * (x[:, None, None] + y[:, None] + z)
        # So scaled, all cosines converge at about one rate.
        self._scale = (_CURVATURE + stiffness).rsqrt()
        #: The coefficients of no motion.
        self.rest = torch.zeros(3, *self._scale.shape)

    def field(self, modes: Tensor) -> Tensor:
        """(3, a, b, c), in voxels."""
        return along_axes(modes * self._scale, self._at_voxels)

    def growth(self, modes: Tensor) -> Tensor:
        """Of each cell: about the logarithm of its volume in the moving image over that in the fixed one."""
        growth, _ = _growth_and_curl(along_axes(modes * self._scale, self._at_corners))
        return growth.view([side // 2 for side in self._weight.shape])

    def fitted(
        self,
        moving: Tensor,
        fixed: Tensor,
        pools: Tensor,
        start: Tensor,
        steps: int = STEPS,
        firmness: Tensor | None = None,
    ) -> Tensor:
        """The coefficients after some ``steps`` of L-BFGS.

        ``pools`` has each pool's share of blood in the fixed image's cells. ``firmness`` scales the rule of
        even growth in each cell.
        """
        pools = pools.flatten(1)
        firm = torch.ones(pools.shape[1]) if firmness is None else firmness.flatten()
        fit = torch.linalg.solve((firm * pools) @ pools.T + 1e-3 * torch.eye(len(pools)), firm * pools)
        curl_weight = _CURL + _CURL_OF_BLOOD * pools.sum(0)

        @torch.enable_grad()
        def energy(values: Tensor) -> tuple[float, Tensor]:
            modes = values.view(start.shape).requires_grad_()
            residual = sampled(moving, self.field(modes)) - fixed
            growth, curl = _growth_and_curl(along_axes(modes * self._scale, self._at_corners))
            uneven = growth - (fit @ growth) @ pools
            # A cell has eight voxels.
            penalty = 8 * (_VOLUME * firm @ uneven.square() + curl_weight @ curl.square().sum(0))
            total = ((self._weight * residual.square()).sum() + penalty) / 2
            return total.item(), torch.autograd.grad(total, modes)[0].flatten()

        return _descended(energy, start.flatten(), steps).view(start.shape)


def _descended(energy: Callable[[Tensor], tuple[float, Tensor]], x: Tensor, steps: int) -> Tensor:
    """L-BFGS (Nocedal and Wright, algorithm 7.4), which halves a step until the energy falls.

    SciPy's starts threads that fight with those of the frames, and torch's is slow to import.
    """
    value, gradient = energy(x)
    pairs: list[tuple[Tensor, Tensor]] = []
    for _ in range(steps):
        direction, weights = -gradient, []
        for s, y in reversed(pairs):
            weights.append(s @ direction / (s @ y))
            direction = direction - weights[-1] * y
        direction = direction * (pairs[-1][0] @ pairs[-1][1] / pairs[-1][1].square().sum() if pairs else 0.1)
        for (s, y), weight in zip(pairs, reversed(weights), strict=True):
            direction = direction + (weight - y @ direction / (s @ y)) * s
        for _ in range(8):
            lower, slope = energy(x + direction)
            if lower < value:
                break
            direction = direction / 2
        else:
            return x
        if direction @ (slope - gradient) > 0:
            pairs = [*pairs[-4:], (direction, slope - gradient)]
        x, value, gradient = x + direction, lower, slope
    return x


def _waves(side: int) -> Tensor:
    return torch.pi * torch.arange(round(side / _HALF_WAVE)) / side


def _cosines(side: int, places: Tensor) -> Tensor:
    waves = _waves(side)
    return torch.cos(places[:, None] * waves) * ((1 + (waves > 0)) / side).sqrt()


def _growth_and_curl(corners: Tensor) -> tuple[Tensor, Tensor]:
    """Of each cell. The growth is close to the logarithm of its change in volume, and finite for a fold."""
    first = corners[:, :-1, :-1, :-1]
    others = corners[:, 1:, :-1, :-1], corners[:, :-1, 1:, :-1], corners[:, :-1, :-1, 1:]
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = ((each - first).flatten(1) / 2 for each in others)
    xx, yy, zz = xx + 1, yy + 1, zz + 1
    ratio = xx * (yy * zz - yz * zy) - xy * (yx * zz - yz * zx) + xz * (yx * zy - yy * zx)
    return 2 * (ratio - 1) / (ratio.abs() + 1), torch.stack([xy - yx, yz - zy, zx - xz])
