"""The encoding operator of binned k-space: density weights, Fourier transform, coils and motion."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from torch import Tensor, nn

from recon.errors import arguments_for
from recon.operators.base import Identity, LinearOperator
from recon.operators.coils import CoilSensing, coil_sensing
from recon.operators.diagonal import DensityWeighting
from recon.operators.frames import Framewise, expression_of
from recon.operators.motion import PerFrame, operator_at
from recon.operators.nufft import NUFFT
from recon.runtime.frames import FrameSet


class Encoding(Framewise):
    """A = W^(1/2) F S T in each frame. ``Measurements`` fills it.

    A frame's operator is put together whenever it is applied. So the trajectories may lie on disk meanwhile,
    and A always has the present coil maps and motion.

    Attributes
    ----------
    points, root_weights
        For each frame its trajectory, as ``NUFFT.points`` has it, and W^(1/2).
    counts
        For each frame, the samples of each contrast. They lie one contrast after the other.
    """

    def __init__(
        self, frames: FrameSet, image: tuple[int, ...], motion: PerFrame, backend: str, tolerance: float
    ) -> None:
        nn.Module.__init__(self)
        self.frames, self.input_shape, self.matrix = frames.shape, (*frames.shape, *image), image[-3:]
        self.backend, self.tolerance, self.device = backend, tolerance, frames.storage.device
        self.coils, self.motion = coil_sensing(None, self.matrix), motion
        self.points, self.root_weights = frames.new_store(), frames.new_store()
        self.counts: dict[int, list[int]] = {}

    @property
    def operators(self) -> Sequence[LinearOperator]:  # type: ignore[override]
        return _OnDemand(self._of_frame, self.frames[0] * self.frames[1])

    @property
    def lengths(self) -> list[int]:  # type: ignore[override]
        return [self.root_weights.shape_of(frame)[0] for frame in self.root_weights]

    @property
    def output_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.coils.output_shape[0], sum(self.lengths)

    @property
    def maps(self) -> Tensor | None:
        return self.coils.maps if isinstance(self.coils, CoilSensing) else None

    def move_by(self, motion: PerFrame) -> None:
        """Take another T, if it fits every frame."""
        arguments_for(motion, "The motion", 2, cardiac=0, respiratory=0)
        for frame in range(self.frames[0] * self.frames[1]):
            self._warp(motion, frame)
        del self.motion  # torch puts no function in a module's place
        self.motion = motion

    def _warp(self, motion: PerFrame, frame: int) -> LinearOperator:
        place = divmod(frame, self.frames[1])
        return operator_at(motion, place, (self.matrix, self.matrix), "The motion", self.device)

    def _of_frame(self, frame: int) -> LinearOperator:
        points, roots, warp = self.points[frame], self.root_weights[frame], self._warp(self.motion, frame)
        stands_still = type(warp) is Identity
        if len(self.input_shape) == 5:
            return self._sampling(points, roots) @ (self.coils if stands_still else self.coils @ warp)
        pairs = zip(points.split(self.counts[frame], 1), roots.split(self.counts[frame]), strict=True)
        each = [self._sampling(own.contiguous(), root) @ self.coils for own, root in pairs]
        contrasts = _EachContrast(each, (len(each),))
        return contrasts if stands_still else contrasts @ warp

    def _sampling(self, points: Tensor, roots: Tensor) -> LinearOperator:
        nufft = NUFFT._from_points(points, self.matrix, self.backend, self.tolerance)
        return DensityWeighting._from_roots(roots) @ nufft


class _EachContrast(Framewise):
    def expression(self) -> str:
        return f"EachContrast({expression_of(self.operators)})"


class _OnDemand(Sequence[LinearOperator]):
    def __init__(self, make: Callable[[int], LinearOperator], count: int) -> None:
        self._make, self._count = make, count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[LinearOperator]:
        return map(self._make, range(self._count))

    def __getitem__(self, frame: int) -> LinearOperator:  # type: ignore[override]
        return self._make(frame)
