"""1/2 |A x - b|^2 + the terms, and the sweeps over frames that every solver is made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from recon.runtime.derivatives import derivative
from recon.runtime.storage import Halved, Store
from recon.runtime.vectors import combine, dot, ratio
from recon.solvers.problem.data_fit import fit_of
from recon.solvers.problem.forms import Denoised
from recon.solvers.problem.kernels.plain import Kernels
from recon.solvers.problem.kernels.sweeps import Addition, Sum, Sweeps
from recon.solvers.problem.measurements import Measurements, terms_by_component
from recon.solvers.problem.regularization import Regularization, Rho
from recon.solvers.problem.state import State
from recon.solvers.problem.terms import Term
from recon.solvers.problem.unknown import Start

# In mixed precision, the residual and short steps are transformed at this tolerance. Both are far smaller
# than the image, and so are their errors.
_LOOSE_TOLERANCE = 1e-2


@dataclass(frozen=True)
class SearchLine:
    """The data term along the search direction, and the curvature of the whole at fixed y."""

    data_slope: Tensor
    data_curvature: Tensor
    curvature: Tensor


class Problem:
    """Measurements and terms, bound together for one solve.

    Parameters
    ----------
    terms
        For the image, or for each component that has none of its own.
    autograd
        Take gradients from autograd rather than from their analytic form.
    mixed_precision
        Whether most of the state is kept in bfloat16 outside autograd.

    Attributes
    ----------
    frames
        Those of x, which for several components are not those of the data.
    is_well_conditioned
        Whether the distance from a prior image outweighs the other terms, so that one step nearly solves it.
    """

    def __init__(
        self,
        data: Measurements,
        terms: Sequence[Term],
        rho: Rho,
        autograd: bool,
        mixed_precision: bool,
    ) -> None:
        self.data, self.autograd, self.unknown = data, autograd, data._unknown()
        self.frames, self.dtype = self.unknown.frames, data.dtype
        self._wants_mixed_precision = mixed_precision
        self.regularizations: list[Regularization] = []
        for part, own in zip(self.unknown.parts, terms_by_component(data, terms).values(), strict=True):
            first = sum(len(each.numbers) for each in self.regularizations)
            self.regularizations.append(Regularization(part, own, first, rho, data._sampling))
        self.is_well_conditioned = all(each.is_well_conditioned for each in self.regularizations)
        self.fit = self._loose_fit = fit_of(data, self.unknown)
        if (tolerance := loose_tolerance(data)) and self._wants_mixed_precision:
            self._loose_fit = fit_of(data._with_tolerance(tolerance), self.unknown)

    @property
    def knows_objective(self) -> bool:
        """Whether the objective counts every term. It leaves a denoiser out."""
        exact = all(form.exact for each in self.regularizations for form in each.forms)
        # A process that has no frame of a component cannot tell.
        return exact if self.unknown.is_image else not self.frames.any(not exact)

    @property
    def follows_its_path(self) -> bool:
        """Whether a ``Denoiser`` makes the solution depend on the first iterates."""
        return any(isinstance(form, Denoised) for each in self.regularizations for form in each.forms)

    @property
    def is_mixed_precision(self) -> bool:
        """Whether a new state has only its image in single precision, and multipliers of 8 bits."""
        return self._wants_mixed_precision and not torch.is_grad_enabled()

    def weigh(self, first: Start) -> None:
        """Call each module that gives a weight, once, with the first x."""
        if waiting := [each for each in self.regularizations if each.needs_image]:
            first_frame = self._first_frames(first)
            for each in waiting:
                each.weigh(first_frame)

    def empty_state(self) -> State:
        zero = torch.zeros((), dtype=torch.float64, device=self.data.device)
        reach = max((blocks.reach for each in self.regularizations for blocks in each.blocks), default=0)
        image, direction = self.frames.new_store(reach), self._new_store(reach)
        gradient, residual, a_times_d = (self._new_store() for _ in range(3))
        state = State(image, direction, gradient, residual, a_times_d, {}, zero, zero, zero + 1)
        for each in self.regularizations:
            each.add_stores(state)
        return state

    def start(self, first: Start, for_one_step: bool = False) -> State:
        """The state at the first x, with zero multipliers. It costs one forward transform.

        One that is ``for_one_step`` takes less memory, until ``complete`` is called. It has no objective
        yet, its gradient shares the direction's store, and its multipliers must stay zero. In mixed
        precision, the step does not update its residual either.
        """
        state = self.empty_state()
        # What is read most often is first to claim memory.
        self._fill(state.image, self._first_frames(first))
        self._fill(state.direction, self.unknown.zeros)
        if for_one_step:
            state.gradient = state.direction
        else:
            self._fill(state.gradient, self.unknown.zeros)
        for each in self.regularizations:
            each.clear_multipliers(state, self.is_mixed_precision, shared=for_one_step)
        self.weigh(state.image.__getitem__)
        self.set_residual(state)
        self.share(state)
        if not for_one_step:
            self.update_multipliers(state, damping=0)
        return state

    def complete(self, state: State) -> None:
        """Give a state that was made for one step all that further steps need."""
        if self._skips_residual(state):
            self.set_residual(state)
        if state.is_for_one_step:
            state.gradient = self._new_store()
            self._fill(state.gradient, self.unknown.zeros)
            for each in self.regularizations:
                each.clear_multipliers(state, self.is_mixed_precision)
                each.share_multipliers(state, self.is_mixed_precision)

    def set_residual(self, state: State) -> None:
        """Compute the residual and the misfit from x."""
        residual = self.fit.residuals(state.image)

        def set_frame(frame: int) -> Tensor:
            state.residual[frame], misfit = residual(frame)
            return misfit

        state.misfit = self.frames.total(set_frame)

    def share(self, state: State) -> None:
        """Give each process the neighbouring frames that its gradient reads."""
        for each in self.regularizations:
            each.share(state.image)
            each.share_multipliers(state, self.is_mixed_precision)

    def precondition(self, state: State, shift: float) -> Tensor | None:
        """Replace the gradient g by z = P g, and return <g, z>; None where P would be a multiple of I."""
        products = (each.precondition(state, shift) for each in self.regularizations)
        found = [each for each in products if each is not None]
        return sum(found[1:], found[0]) if found else None

    def gradient(self, state: State, reflected: bool = False) -> Callable[[int], Tensor]:
        """The gradient of the augmented Lagrangian with y eliminated, as a function of the frame.

        Each frame costs one adjoint transform. ``reflected`` is explained in ``Form.gradient``.
        """
        for each in self.regularizations:
            each.denoise(state)
        sweeps = self._sweeps(state)
        if not self.autograd:
            add = self._adding([each.gradient(reflected) for each in sweeps])
            fit = self._loose_fit if self.is_mixed_precision else self.fit
            return lambda frame: add(fit.gradient(frame, state.residual[frame]), frame)
        add_whole = self._adding([each.whole_gradient(reflected) for each in sweeps])

        def value_near(frame: int, offset: Tensor) -> Tensor:
            of_terms = self._of_frame(sweeps, lambda k, f, x, _: k.value_near(f, x, offset, reflected), frame)
            return self.fit.value_near(frame, state.residual[frame], offset) + of_terms

        return lambda frame: add_whole(
            derivative(partial(value_near, frame), self.unknown.zeros(frame)), frame
        )

    def store_gradient(self, state: State, reflected: bool = False) -> Tensor:
        """Put the gradient into the state, and return its squared norm."""
        gradient = self.gradient(state, reflected)

        def store(frame: int) -> Tensor:
            state.gradient[frame] = new = gradient(frame)
            return dot(new, new)

        return self.frames.total(store)

    def hessian_product(self, state: State) -> Callable[[int], Tensor]:
        """The Hessian at fixed y times the direction of the last ``line``: one adjoint per frame."""
        for each in self.regularizations:
            each.share(state.direction, after=False)
        add = self._adding([each.hessian_product() for each in self._sweeps(state)])
        return lambda frame: add(self.fit.gradient(frame, state.a_times_d[frame]), frame)

    def update_direction(self, state: State, beta: Tensor | None) -> None:
        """d <- -gradient + beta d; None starts afresh."""

        def update_frame(frame: int) -> None:
            if beta is None:
                state.direction[frame] = -state.gradient[frame]
            else:
                state.direction[frame] = combine(beta, state.direction[frame], -1, state.gradient[frame])

        self.frames.each(update_frame)

    def line(self, state: State) -> SearchLine:
        """Compute A d with one forward transform, after which a line search needs none."""
        for each in self.regularizations:
            each.share(state.direction, before=False)
        # The error of A d stays in the residual, in proportion to the step.
        is_short = self.is_mixed_precision and _LOOSE_TOLERANCE * float(state.change) <= self.data.tolerance
        sweeps, is_kept = self._sweeps(state), not self._skips_residual(state)
        a_times = (self.fit if is_kept and not is_short else self._loose_fit).a_times(state.direction)

        def of_terms(kernels: Kernels, frame: int, images: Store, directions: Store) -> Tensor:
            return kernels.curvature(frame, images, directions)

        def of_frame(frame: int) -> Tensor:
            a_times_d = a_times(frame)
            if is_kept:
                state.a_times_d[frame] = a_times_d
            of_data = self.fit.along(state.residual[frame], a_times_d, state.direction[frame])
            return torch.cat([of_data, self._of_frame(sweeps, of_terms, frame)[None]])

        slope, curvature, on_frames = self.frames.total(of_frame)
        return SearchLine(slope, curvature, curvature + _with_whole(sweeps, on_frames, of_terms))

    def slope(self, state: State, line: SearchLine, step: Tensor) -> Tensor:
        """The derivative along the line at x + step d."""
        of_terms = self._sum(state, lambda kernels, frame, x, d: kernels.slope(frame, x, d, step))
        return line.data_slope + step * line.data_curvature + of_terms

    def move(self, state: State, line: SearchLine, step: Tensor) -> Tensor:
        """x <- x + step d, and the residual with it. Returns the distance moved, relative to |x|."""

        def move_frame(frame: int) -> Tensor:
            direction = state.direction[frame]
            state.image[frame] = image = combine(1, state.image[frame], step, direction)
            if not self._skips_residual(state):
                state.residual[frame] = combine(1, state.residual[frame], step, state.a_times_d[frame])
            with torch.no_grad():
                return torch.stack([dot(each, each) for each in (direction, image)])

        of_direction, of_image = self.frames.total(move_frame)
        state.misfit = state.misfit + step * (line.data_slope + step * line.data_curvature / 2)
        for each in self.regularizations:
            each.share(state.image)
        return step.detach().abs() * ratio(of_direction, of_image).sqrt()

    def update_multipliers(self, state: State, damping: float) -> None:
        """y <- prox(D x + u), u <- u + damping (D x - y). The same sweep gives the objective."""
        of_terms = self._sum(
            state, lambda kernels, frame, x, _: kernels.update_multipliers(frame, x, damping)
        )
        state.objective = (state.misfit + of_terms).detach()
        for each in self.regularizations if damping else ():
            each.share_multipliers(state, self.is_mixed_precision)

    def _skips_residual(self, state: State) -> bool:
        return self.is_mixed_precision and state.is_for_one_step

    def _new_store(self, reach: int = 0) -> Store:
        return (Halved if self.is_mixed_precision else Store)(self.frames.storage, reach)

    def _fill(self, store: Store, values: Callable[[int], Tensor]) -> None:
        self.frames.each(lambda frame: store.__setitem__(frame, values(frame)))

    def _sweeps(self, state: State) -> list[Sweeps]:
        return [each.sweeps(state) for each in self.regularizations]

    def _of_frame(self, sweeps: list[Sweeps], work: Sum, frame: int) -> Tensor:
        part, own = self.unknown.places[frame]
        return sweeps[part].of_frame(work, own)

    def _sum(self, state: State, work: Sum) -> Tensor:
        sweeps = self._sweeps(state)
        return _with_whole(sweeps, self.frames.total(partial(self._of_frame, sweeps, work)), work)

    def _adding(self, additions: list[Addition]) -> Addition:
        def add(total: Tensor, frame: int) -> Tensor:
            part, own = self.unknown.places[frame]
            return additions[part](total, own)

        return add

    def _first_frames(self, first: Start) -> Callable[[int], Tensor]:
        if first is not None:
            return self.unknown.first_frames(first)
        back = self.fit.back_projection()
        if self.unknown.is_image:
            return back
        # A component that many frames share would otherwise start as the sum of them all.
        gains = [part.gain for part in self.unknown.parts]
        return lambda frame: back(frame) / gains[self.unknown.places[frame][0]]


def _with_whole(sweeps: list[Sweeps], total: Tensor, work: Sum) -> Tensor:
    for each in sweeps:
        total = each.with_whole(total, work)
    return total


def loose_tolerance(data: Measurements) -> float | None:
    """That of some transforms in mixed precision, if they have one of their own."""
    in_k_space = not (data.toeplitz or data.components) and data._encoding is data._kspace
    return _LOOSE_TOLERANCE if in_k_space and data.tolerance < _LOOSE_TOLERANCE else None


def precision_of(data: Measurements, mixed: bool) -> dict[str, Any]:
    """Of a solve, as a record has it."""
    exact = str(data.dtype).removeprefix("torch.")
    loose = loose_tolerance(data) if mixed else None
    return {
        "x": exact,
        "rest_of_state": "bfloat16" if mixed else exact,
        "nufft_tolerance": data.tolerance,
        "loosest_nufft_tolerance": loose or data.tolerance,
    }
