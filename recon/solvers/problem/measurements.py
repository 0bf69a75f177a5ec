"""Binned k-space and its forward model, frame by frame."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from recon.errors import ReconError
from recon.operators import (
    NUFFT,
    CardiacWarp,
    CoilSensing,
    DensityWeighting,
    Framewise,
    LinearOperator,
    Toeplitz,
    Warp,
)
from recon.operators.backends import choose_backend
from recon.operators.base import mean_gram_diagonal
from recon.operators.coils import coil_sensing
from recon.operators.diagonal import root_of
from recon.operators.nufft import local_order, to_points
from recon.runtime.frames import FrameSet
from recon.solvers.problem.data_fit import (
    ConvolvedFit,
    CoupledFit,
    DataFit,
    KSpaceFit,
    Samples,
    ToeplitzFit,
    own_copy,
)
from recon.solvers.problem.footprint import wants_mixed_precision


class Measurements:
    """The samples b of every frame, with their positions and density weights W, and the coil maps S.

    Solvers minimise 1/2 |A x - W^(1/2) b|^2 with A = W^(1/2) F S T, where T deforms the image into the
    shape that the heart has in that frame. ``from_operator`` takes any other A.

    Parameters
    ----------
    matrix
        The image size (x, y, z).
    frames
        The numbers of cardiac and respiratory bins, or a ``FrameSet`` that also says where arrays live.
    coil_maps
        (coils, x, y, z); None for one uniform coil.
    backend, tolerance
        As for ``NUFFT``.
    device
        Where to compute, unless a ``FrameSet`` says so.
    toeplitz
        Whether solvers apply A^H A as a convolution.
    displacements
        For each respiratory state, the (3, x, y, z) field of its ``Warp``, or None.
    cardiac_displacement
        That of a ``CardiacWarp``. A frame's T has the sum of its phase's field and its state's.

    Attributes
    ----------
    samples
        W^(1/2) b, in an order that suits the NUFFT. ``samples[frame]`` is (coils, samples). An operator or a
        torch function that is given the whole takes all frames, joined along the last axis.
    coil_maps, warps, cardiac_warp
        S, a ``Warp`` or None for each respiratory state, and a ``CardiacWarp`` or None. All frames share
        them, so one gradient reaches each.
    tolerance_share
        A solver's tolerance is multiplied by it. It is below 1 where the heart is darker than the rest, and
        above 1 where the beat is compensated.

    Examples
    --------
    >>> data = Measurements((8, 8, 8), frames=(1, 1))
    >>> data.set_frame(0, torch.zeros(5, 3), torch.ones(1, 5, dtype=torch.complex64))
    >>> data.adjoint(0, data.samples[0]).shape
    torch.Size([8, 8, 8])
    """

    def __init__(
        self,
        matrix: Sequence[int],
        frames: tuple[int, int] | FrameSet,
        coil_maps: Tensor | None = None,
        backend: str = "auto",
        tolerance: float = 1e-3,
        device: torch.device | str = "cpu",
        toeplitz: bool = False,
        displacements: Sequence[Tensor | None] | None = None,
        cardiac_displacement: Tensor | None = None,
    ) -> None:
        self.toeplitz, self.tolerance_share = toeplitz, 1.0
        # (x, y, z) the spectrum of A^H A, averaged over the frames, where a preconditioner is to use it.
        self._sampling: Tensor | None = None
        # Where a study counts them, it is told of each frame's transforms. A convolution stands for two.
        self._on_transforms: Callable[[int], None] | None = None
        self.matrix = tuple(matrix)
        self.frames = frames if isinstance(frames, FrameSet) else FrameSet.on_device(frames, device, backend)
        self.device = self.frames.storage.device
        self.coil_maps = coil_maps
        self.backend, self.tolerance = choose_backend(backend, self.device), tolerance
        self.points, self.root_weights = self.frames.new_store(), self.frames.new_store()
        self.samples = Samples(self.frames.storage)
        fields = [None] * self.frames.shape[1] if displacements is None else displacements
        self.warps = [u if u is None else Warp(u.to(self.device), self.backend, tolerance) for u in fields]
        self.cardiac_warp: CardiacWarp | None = None
        if cardiac_displacement is not None:
            self.cardiac_warp = CardiacWarp(self.shape, cardiac_displacement.to(self.device))

    @property
    def _deforms(self) -> bool:
        return self.cardiac_warp is not None or any(warp is not None for warp in self.warps)

    @property
    def _warp_of(self) -> Callable[[int], LinearOperator | None]:
        """Each frame's T, in a function that does not keep the samples alive."""
        return partial(_frame_warp, self.warps, self.cardiac_warp)

    @property
    def coil_maps(self) -> Tensor | None:
        return self._coils.maps if isinstance(self._coils, CoilSensing) else None

    @coil_maps.setter
    def coil_maps(self, maps: Tensor | None) -> None:
        self._coils = coil_sensing(None if maps is None else maps.to(self.device), self.matrix)

    @staticmethod
    def from_operator(operator: LinearOperator, samples: Tensor, toeplitz: bool = False) -> Measurements:
        """The data term 1/2 |A x - b|^2 of any forward model A.

        Parameters
        ----------
        operator
            A, on a (cardiac, respiratory, x, y, z) image. ``Framewise`` is solved frame by frame, on several
            threads. Any other operator may couple frames, and is applied to the whole image.
        samples
            b, of the operator's ``output_shape``. The solve has their precision and device.
        toeplitz
            Apply A^H A as the convolution that each frame's operator offers.
        """
        if not isinstance(operator, LinearOperator):
            raise ReconError(f"A forward model is a LinearOperator, not a {type(operator).__name__}.")
        if len(operator.input_shape) != 5:
            raise ReconError(
                "A forward model takes the axes (cardiac, respiratory, x, y, z), "
                f"not {operator.input_shape}. For a single frame, use Framewise([operator], (1, 1))."
            )
        samples = torch.as_tensor(samples)
        if samples.shape != operator.output_shape:
            raise ReconError(
                f"The operator gives the shape {operator.output_shape}, "
                f"but the samples have {tuple(samples.shape)}."
            )
        samples = samples.to(torch.promote_types(samples.dtype, torch.complex64)).resolve_conj()
        parts = operator.to(samples.device).as_frames()
        if parts is not None:
            return _FrameByFrame(operator, parts, samples, toeplitz)
        if toeplitz:
            raise ReconError("toeplitz=True needs a forward model that is Framewise.")
        return _Coupled(operator, samples)

    @property
    def operator(self) -> LinearOperator:
        """A on the whole image. It gives the frames of ``samples``, joined along their last axis."""
        if self.frames.processes > 1:
            raise ReconError("Each process holds only its own frames. Use frame_operator(frame).")
        self.check()
        return Framewise([self.frame_operator(frame) for frame in self.frames.owned], self.frames.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """(cardiac, respiratory, x, y, z)."""
        return (*self.frames.shape, *self.matrix)

    def set_frame(
        self, frame: int, trajectory: Tensor, samples: Tensor, weights: Tensor | None = None
    ) -> None:
        """Give a frame its (samples, 3) trajectory, (coils, samples) data and (samples,) density weights."""
        if samples.shape[1:] != (len(trajectory),) or not samples.is_complex():
            raise ReconError(
                f"Frame {frame} needs complex samples of shape (coils, {len(trajectory)}), "
                f"not {samples.dtype} of shape {tuple(samples.shape)}."
            )
        if frame in self.samples or not 0 <= frame < self.frames.count:
            raise ReconError(
                f"Frame {frame} is set already, or is not one of the {self.frames.count} frames."
            )
        real = samples.dtype.to_real()
        root = samples.new_ones(len(trajectory), dtype=real) if weights is None else root_of(weights.to(real))
        if root.shape != samples.shape[1:]:
            raise ReconError(f"Frame {frame} needs {len(trajectory)} weights, not {tuple(root.shape)}.")
        points = to_points(trajectory, self.matrix).to(real)
        order = local_order(points, self.matrix)
        self.points[frame], self.root_weights[frame] = points[:, order], root[order]
        self.samples[frame] = (samples * root)[:, order]

    def check(self) -> None:
        """Refuse measurements that are incomplete, or that do not fit the coil maps."""
        maps = (1, *self.matrix) if self.coil_maps is None else tuple(self.coil_maps.shape)
        for frame in self.frames.owned:
            if frame not in self.samples:
                raise ReconError(f"Frame {frame} has no measurements. Set every frame, also an empty one.")
            if maps != (wanted := (self.samples.shape_of(frame)[0], *self.matrix)):
                raise ReconError(
                    f"The samples of frame {frame} need coil maps of shape {wanted}, not {maps}."
                )
        if len(self.warps) != self.frames.shape[1]:
            raise ReconError(
                f"{self.frames.shape[1]} respiratory states need as many displacements, "
                f"not {len(self.warps)}."
            )

    def trajectory(self, frame: int) -> Tensor:
        """(samples, 3) in cycles per field of view, in the order of ``samples``."""
        points = self.points[frame]
        rows = iter(points)
        return torch.stack(
            [next(rows) * (n / (2 * math.pi)) if n > 1 else 0 * points[0] for n in self.matrix], 1
        )

    def frame_operator(self, frame: int) -> LinearOperator:
        """One frame's A, from (x, y, z) to the shape of ``samples[frame]``."""
        return DensityWeighting._from_roots(self.root_weights[frame]) @ self._nufft(frame) @ self._seen(frame)

    def forward(self, frame: int, image: Tensor) -> Tensor:
        """A x for one frame: (x, y, z) -> (coils, samples)."""
        self._count(1)
        return self.frame_operator(frame)(image)

    def adjoint(self, frame: int, samples: Tensor) -> Tensor:
        """A^H y for one frame: (coils, samples) -> (x, y, z)."""
        self._count(1)
        return self.frame_operator(frame).adjoint(samples)

    def toeplitz_kernel(self, frame: int) -> Tensor:
        """The spectrum of one frame's F^H W F, on the doubled grid."""
        return Toeplitz.kernel_of(self._nufft(frame), self.root_weights[frame].square())

    def normal(self, kernel: Tensor, image: Tensor, frame: int = 0) -> Tensor:
        """A^H A x for an (x, y, z) image, given the frame's Toeplitz kernel."""
        self._count(2)
        return self._seen(frame)._around(Toeplitz(kernel))(image)

    def fit(self, toeplitz: bool) -> DataFit:
        """The term 1/2 |A x - b|^2, as a solver keeps it."""
        return ToeplitzFit(self) if toeplitz else KSpaceFit(self)

    def __repr__(self) -> str:
        samples = sum(math.prod(self.samples.shape_of(frame)) for frame in self.samples)
        return f"Measurements({describe_shape(self.shape)}, {samples:,} samples, on {self.device})"

    def _count(self, transforms: int) -> None:
        if self._on_transforms:
            self._on_transforms(transforms)

    def _wants_mixed_precision(self) -> bool:
        return wants_mixed_precision(math.prod(self.shape), self.tolerance)

    def _with_tolerance(self, tolerance: float) -> Measurements:
        """The same data under other transforms. A subclass may have transforms of its own, and keeps them."""
        if type(self) is not Measurements:
            return self
        other = copy.copy(self)
        other.tolerance = tolerance
        return other

    def _seen(self, frame: int) -> LinearOperator:
        warp = self._warp_of(frame)
        return self._coils if warp is None else self._coils @ warp

    def _nufft(self, frame: int) -> NUFFT:
        return NUFFT._from_points(self.points[frame], self.matrix, self.backend, self.tolerance)


def _frame_warp(
    of_states: list[Warp | None], cardiac: CardiacWarp | None, frame: int
) -> LinearOperator | None:
    phase, state = divmod(frame, len(of_states))
    return of_states[state] if cardiac is None else cardiac.of_phase(phase, of_states[state])


def describe_shape(shape: Sequence[int]) -> str:
    return f"{shape[0]} x {shape[1]} frames of {' x '.join(map(str, shape[2:]))}"


class _Modelled(Measurements):
    def __init__(self, operator: LinearOperator, samples: Tensor, toeplitz: bool = False) -> None:
        cardiac, respiratory, *matrix = operator.input_shape
        super().__init__(matrix, (cardiac, respiratory), device=samples.device, toeplitz=toeplitz)
        self._operator, self._dtype = operator, samples.dtype

    @property
    def operator(self) -> LinearOperator:
        return self._operator

    def check(self) -> None:
        """They were checked as they were made."""

    def set_frame(self, *_: object, **__: object) -> None:
        raise ReconError("Measurements from an operator are complete. Make new ones for other samples.")

    def trajectory(self, frame: int) -> Tensor:
        raise ReconError("Measurements from an operator have no trajectory but the operator's own.")

    def forward(self, frame: int, image: Tensor) -> Tensor:
        return own_copy(self.frame_operator(frame)(image), self._dtype)

    def adjoint(self, frame: int, samples: Tensor) -> Tensor:
        return own_copy(self.frame_operator(frame).adjoint(samples), self._dtype)


class _FrameByFrame(_Modelled):
    def __init__(
        self, operator: LinearOperator, parts: Sequence[LinearOperator], samples: Tensor, toeplitz: bool
    ) -> None:
        super().__init__(operator, samples, toeplitz)
        self._parts, lengths = parts, [part.output_shape[-1] for part in parts]
        for frame, values in enumerate(samples.split(lengths, -1)):
            self.samples[frame] = values
        mean_gram_diagonal(parts[lengths.index(max(lengths))], samples.dtype, self.device)

    def frame_operator(self, frame: int) -> LinearOperator:
        return self._parts[frame]

    def fit(self, toeplitz: bool) -> DataFit:
        return ConvolvedFit(self) if toeplitz else KSpaceFit(self)


class _Coupled(_Modelled):
    """The samples belong to no one frame, and are all kept as the first's."""

    def __init__(self, operator: LinearOperator, samples: Tensor) -> None:
        super().__init__(operator, samples)
        self.samples[0] = samples
        mean_gram_diagonal(operator, samples.dtype, self.device)

    def frame_operator(self, frame: int) -> LinearOperator:
        raise ReconError("This forward model may couple frames. Apply data.operator to the whole image.")

    def fit(self, toeplitz: bool) -> DataFit:
        return CoupledFit(self)
