"""1/2 |A x - b|^2 + the terms, and the sweeps over frames that every solver is made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from recon.errors import ReconError
from recon.runtime.derivatives import derivative
from recon.runtime.storage import Halved, Store
from recon.runtime.vectors import combine, dot, ratio
from recon.solvers.problem.forms import Denoised
from recon.solvers.problem.measurements import Measurements
from recon.solvers.problem.preconditioner import Preconditioner
from recon.solvers.problem.regularization import ActiveTerm, Regularization
from recon.solvers.problem.state import State
from recon.solvers.problem.sweeps import Sum, Sweeps
from recon.solvers.problem.terms import Term, Weight, checked, is_off, needs_image, value_at

#: The first image: one for all frames, a whole 5D one, or a function of the frame. None is A^H b.
Start = Tensor | Callable[[int], Tensor] | None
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
    rho
        Gives a split term's penalty parameter from its weight and the iteration.
    autograd
        Take gradients from autograd rather than from their analytic form.
    toeplitz
        Apply A^H A as a convolution.
    allows_mixed_precision
        Whether the solver converges with its state in bfloat16.
    """

    def __init__(
        self,
        data: Measurements,
        terms: Sequence[Term],
        rho: Callable[[Tensor, int], Tensor],
        autograd: bool,
        toeplitz: bool,
        allows_mixed_precision: bool = False,
    ) -> None:
        self.data, self.frames, self.autograd, self._rho = data, data.frames, autograd, rho
        self._wants_mixed_precision = allows_mixed_precision and data._wants_mixed_precision()
        data.check()
        self.dtype = data.samples.dtype_of(self.frames.owned[0])
        self._like_frame = torch.empty(data.matrix, dtype=self.dtype, device="meta")
        weighted = [term for term in terms if term.factor and not is_off(term.weight)]
        fitted = [term.fitted(data.shape, data.device) for term in weighted]
        self.blocks, self.forms = [blocks for blocks, _ in fitted], [form for _, form in fitted]
        self._weights: list[Weight] = [
            term.weight if callable(term.weight) else checked(term.weight).to(data.device)
            for term in weighted
        ]
        self._factors = [term.factor for term in weighted]
        self.fit = data.fit(toeplitz)
        self._loose_fit = self.fit
        if self._wants_mixed_precision and not toeplitz and data.tolerance < _LOOSE_TOLERANCE:
            self._loose_fit = data._with_tolerance(_LOOSE_TOLERANCE).fit(False)
        self._preconditioner = Preconditioner(self.blocks, self.frames, self.dtype, data._sampling)

    @property
    def knows_objective(self) -> bool:
        """Whether the objective counts every term. It leaves a denoiser out."""
        return all(form.exact for form in self.forms)

    @property
    def follows_its_path(self) -> bool:
        """Whether a ``Denoiser`` makes the solution depend on the first iterates."""
        return any(isinstance(form, Denoised) for form in self.forms)

    @property
    def is_mixed_precision(self) -> bool:
        """Whether a new state has only its image in single precision, and multipliers of 8 bits."""
        return self._wants_mixed_precision and self.dtype == torch.complex64 and not torch.is_grad_enabled()

    def weigh(self, first: Start) -> None:
        """Call each module that gives a weight, once, with the first image."""
        if not any(map(needs_image, self._weights)):
            return
        if self.frames.processes > 1:
            raise ReconError("A weight that is a module needs the whole image. Solve in one process.")
        image = torch.stack(self.frames.each(self._first_frames(first)))
        for module in dict.fromkeys(filter(needs_image, self._weights)):
            values = checked(module(image.view(self.data.shape)), "The weight that a module returns")  # type: ignore[operator]
            self._weights = [
                values.to(self.data.device) if each is module else each for each in self._weights
            ]

    def empty_state(self) -> State:
        zero = torch.zeros((), dtype=torch.float64, device=self.data.device)
        reaches = [blocks.reach for blocks in self.blocks]
        kind, reach = Halved if self.is_mixed_precision else Store, max(reaches, default=0)
        image, direction = self.frames.new_store(reach), kind(self.frames.storage, reach)
        gradient, residual, a_times_d = (kind(self.frames.storage) for _ in range(3))
        split = [index for index, form in enumerate(self.forms) if form.split]
        multipliers = {index: self.frames.new_store(reaches[index]) for index in split}
        denoised = {
            index: self.frames.new_store(reaches[index])
            for index, form in enumerate(self.forms)
            if form.denoises
        }
        stores = image, direction, gradient, residual, a_times_d
        return State(*stores, multipliers, zero, zero, zero + 1, denoised=denoised)

    def start(self, first: Start) -> State:
        """The state at the first image, with zero multipliers. It costs one forward transform."""
        state, first_frame = self.empty_state(), self._first_frames(first)

        def set_image(frame: int) -> None:
            state.image[frame] = first_frame(frame)

        def set_multipliers(frame: int) -> None:
            for index, store in state.multipliers.items():
                if frame in self.blocks[index].owners:
                    store[frame] = self._zero_multiplier(index, self.data.device)

        def clear(store: Store, frame: int) -> None:
            store[frame] = self._zero_frame()

        # What is read most often is first to claim memory.
        self.frames.each(set_image)
        for store in (state.direction, state.gradient):
            self.frames.each(partial(clear, store))
        self.frames.each(set_multipliers)
        self.weigh(state.image.__getitem__)
        self.set_residual(state)
        self.share(state)
        self.update_multipliers(state, damping=0)
        return state

    def set_residual(self, state: State) -> None:
        """Compute the residual and the misfit from the image."""
        residual = self.fit.residuals(state.image)

        def set_frame(frame: int) -> Tensor:
            state.residual[frame], misfit = residual(frame)
            return misfit

        state.misfit = self.frames.total(set_frame)

    def share(self, state: State) -> None:
        """Give each process the neighbouring frames that its gradient reads."""
        self.frames.share(state.image, self._neighbours, self._like_frame)
        self._share_multipliers(state)

    def terms(self, state: State) -> list[ActiveTerm]:
        """The terms with the weights of the state's iteration."""
        active = []
        for index, (blocks, form) in enumerate(zip(self.blocks, self.forms, strict=True)):
            weight, factor = value_at(self._weights[index], state.iteration), self._factors[index]
            weight = weight if factor == 1 else factor * weight
            curvature = self._rho(weight, state.iteration) if form.split else weight
            weight, curvature = (self._as_operand(each) for each in (weight, curvature))
            held = state.multipliers.get(index), state.denoised.get(index)
            active.append(ActiveTerm(blocks, form, weight, curvature, *held))
        return active

    def precondition(self, state: State, shift: float) -> Tensor | None:
        """Replace the gradient g by z = P g, and return <g, z>; None where P would be a multiple of I."""
        return self._preconditioner.apply(self.terms(state), shift, state.gradient)

    def gradient(self, state: State, reflected: bool = False) -> Callable[[int], Tensor]:
        """The gradient of the augmented Lagrangian with y eliminated, as a function of the frame.

        Each frame costs one adjoint transform. ``reflected`` is explained in ``Form.gradient``.
        """
        self._denoise(state)
        sweeps = self._sweeps(state)
        if not self.autograd:
            add = sweeps.gradient(state.image, reflected)
            fit = self._loose_fit if self.is_mixed_precision else self.fit
            return lambda frame: add(fit.gradient(frame, state.residual[frame]), frame)
        add_whole = sweeps.whole_gradient(state.image, reflected)

        def value_near(frame: int, offset: Tensor) -> Tensor:
            of_terms = sweeps.of_frame(
                lambda part, f: part.value_near(f, state.image, offset, reflected), frame
            )
            return self.fit.value_near(frame, state.residual[frame], offset) + of_terms

        def from_autograd(frame: int) -> Tensor:
            offset = self._zero_frame()
            return add_whole(derivative(partial(value_near, frame), offset), frame)

        return from_autograd

    def store_gradient(self, state: State, reflected: bool = False) -> Tensor:
        """Put the gradient into the state, and return its squared norm."""
        gradient = self.gradient(state, reflected)

        def store(frame: int) -> Tensor:
            state.gradient[frame] = new = gradient(frame)
            return dot(new, new)

        return self.frames.total(store)

    def hessian_product(self, state: State) -> Callable[[int], Tensor]:
        """The Hessian at fixed y times the direction of the last ``line``: one adjoint per frame."""
        self.frames.share(state.direction, self._predecessors, self._like_frame)
        add = self._sweeps(state).hessian_product(state.image, state.direction)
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
        self.frames.share(state.direction, self._successors, self._like_frame)
        # The error of A d stays in the residual, in proportion to the step.
        is_short = self.is_mixed_precision and _LOOSE_TOLERANCE * float(state.change) <= self.data.tolerance
        sweeps = self._sweeps(state)
        a_times = (self._loose_fit if is_short else self.fit).a_times(state.direction)

        def of_terms(part: Regularization, frame: int) -> Tensor:
            return part.curvature(frame, state.image, state.direction)

        def of_frame(frame: int) -> Tensor:
            state.a_times_d[frame] = a_times_d = a_times(frame)
            of_data = self.fit.along(state.residual[frame], a_times_d, state.direction[frame])
            return torch.cat([of_data, sweeps.of_frame(of_terms, frame)[None]])

        slope, curvature, on_frames = self.frames.total(of_frame)
        return SearchLine(slope, curvature, curvature + sweeps.with_whole(on_frames, of_terms))

    def slope(self, state: State, line: SearchLine, step: Tensor) -> Tensor:
        """The derivative along the line at x + step d."""
        of_terms = self._sum(state, lambda part, frame: part.slope(frame, state.image, state.direction, step))
        return line.data_slope + step * line.data_curvature + of_terms

    def move(self, state: State, line: SearchLine, step: Tensor) -> Tensor:
        """x <- x + step d, and the residual with it. Returns the distance moved, relative to |x|."""

        def move_frame(frame: int) -> Tensor:
            direction = state.direction[frame]
            state.image[frame] = image = combine(1, state.image[frame], step, direction)
            state.residual[frame] = combine(1, state.residual[frame], step, state.a_times_d[frame])
            with torch.no_grad():
                return torch.stack([dot(each, each) for each in (direction, image)])

        of_direction, of_image = self.frames.total(move_frame)
        state.misfit = state.misfit + step * (line.data_slope + step * line.data_curvature / 2)
        self.frames.share(state.image, self._neighbours, self._like_frame)
        return step.detach().abs() * ratio(of_direction, of_image).sqrt()

    def update_multipliers(self, state: State, damping: float) -> None:
        """y <- prox(D x + u), u <- u + damping (D x - y). The same sweep gives the objective."""
        of_terms = self._sum(state, lambda part, frame: part.update_multipliers(frame, state.image, damping))
        state.objective = (state.misfit + of_terms).detach()
        if damping:
            self._share_multipliers(state)

    def _denoise(self, state: State) -> None:
        """y <- denoiser(D x + u), which the line search and the multipliers' update then take as it is."""
        for term in self.terms(state) if state.denoised else ():
            if term.denoised is None:
                continue
            if isinstance(term.form, Denoised):
                if state.iteration < term.form.denoiser.calls:
                    term.form.denoiser.renew(self.frames, state.image, term.denoised)
            elif term.blocks.whole:
                term.denoise(0, state.image)
            else:
                self.frames.each(partial(term.denoise, images=state.image))
                like = torch.empty(term.blocks.shape, dtype=self.dtype, device="meta")
                self.frames.share(term.denoised, term.blocks.touching, like)

    def _sweeps(self, state: State) -> Sweeps:
        return Sweeps(self.terms(state), self.frames, self._like_frame)

    def _sum(self, state: State, work: Sum) -> Tensor:
        sweeps = self._sweeps(state)
        return sweeps.with_whole(self.frames.total(partial(sweeps.of_frame, work)), work)

    def _as_operand(self, values: Tensor) -> Tensor:
        values = values if torch.is_grad_enabled() else values.detach()
        return (values.reshape(()) if values.numel() == 1 else values).to(
            self.data.device, self.dtype.to_real(), non_blocking=values.is_cpu
        )

    def _first_frames(self, first: Start) -> Callable[[int], Tensor]:
        if first is None:
            return self.fit.back_projection()
        if isinstance(first, Tensor) and first.shape not in (self.data.shape, self.data.matrix):
            raise ReconError(
                f"The first image must have the shape {self.data.shape} or {self.data.matrix}, "
                f"not {tuple(first.shape)}."
            )

        def copy(frame: int) -> Tensor:
            if callable(first):
                image = first(frame)
            else:
                image = first[divmod(frame, self.frames.shape[1])] if first.ndim == 5 else first
            return image.to(self.data.device, self.dtype, copy=True).resolve_conj()

        return copy

    def _zero_frame(self) -> Tensor:
        return torch.zeros(self.data.matrix, dtype=self.dtype, device=self.data.device)

    def _zero_multiplier(self, index: int, device: torch.device | str) -> Tensor:
        shape = self.blocks[index].shape
        if self.forms[index].bounded and self.dtype == torch.complex64 and not torch.is_grad_enabled():
            return torch.zeros(
                (*shape, 2), dtype=torch.int8 if self.is_mixed_precision else torch.int16, device=device
            )
        return torch.zeros(shape, dtype=self.dtype, device=device)

    def _share_multipliers(self, state: State) -> None:
        for index, store in state.multipliers.items():
            self.frames.share(store, self.blocks[index].touching, self._zero_multiplier(index, "meta"))

    def _successors(self, frame: int) -> list[int]:
        return [other for blocks in self.blocks for other in blocks.read_by(frame)]

    def _predecessors(self, frame: int) -> list[int]:
        return [owner for blocks in self.blocks for owner in blocks.touching(frame)]

    def _neighbours(self, frame: int) -> list[int]:
        return self._successors(frame) + self._predecessors(frame)
