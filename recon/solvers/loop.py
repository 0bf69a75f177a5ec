"""The loop round a solver's step: stopping, progress and checkpoints."""

import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from recon.errors import ReconError
from recon.runtime.progress import how_it_ended, percent, task
from recon.runtime.storage import Store
from recon.runtime.vectors import own_copy
from recon.solvers.checkpoint import Checkpoint
from recon.solvers.method import Iteration, Method, SolverSettings, StoppingRule, is_climbing
from recon.solvers.problem.measurements import Measurements, describe_shape, describe_terms
from recon.solvers.problem.problem import Problem, precision_of
from recon.solvers.problem.state import State
from recon.solvers.problem.unknown import Start, X

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of ``solve``.

    Attributes
    ----------
    frames
        The image, one (x, y, z) tensor per frame; some may be on disk. With components it is their sum.
    shape
        The image's (cardiac, respiratory, x, y, z), with any contrasts before x.
    history
        Each iteration's objective, seconds, and change of the image relative to its norm.
    stop_reason
        ``converged``, ``max_iterations``, ``diverged``, or ``stopped`` by the caller.
    gradient
        ``autograd`` or ``analytic``, whichever ran.
    state_bytes, bytes_sent
        The size of the solver's arrays in this process, and what it sent to others in the last iteration.
    terms, settings
        The terms that were solved, as ``Term.describe`` gives them, and the solver's settings.
    precision
        The types of x and of the rest of the solver's state, and the tolerances of its transforms.
    """

    frames: Store
    shape: tuple[int, ...]
    history: list[Iteration]
    stop_reason: str
    gradient: str
    state_bytes: int
    bytes_sent: int
    terms: list[dict[str, Any]] | None = None
    settings: SolverSettings | None = None
    precision: dict[str, Any] | None = None
    # Each component's frames and shape.
    _components: dict[str, tuple[Store, tuple[int, ...]]] = field(default_factory=dict)
    _rule: StoppingRule | None = None

    @property
    def image(self) -> Tensor:
        """A copy of the whole image."""
        return self.frames.stack().view(self.shape)

    @property
    def x(self) -> X:
        """What calling the solver gives: the image, or a dict with a copy of each component."""
        return {
            name: each.stack().view(shape) for name, (each, shape) in self._components.items()
        } or self.image

    def __repr__(self) -> str:
        objective = f", objective {self.history[-1].objective:.6g}" if self.history else ""
        ending = f"{self.stop_reason} after {len(self.history)} iterations{objective}"
        return f"Solution({describe_shape(self.shape)}, {ending})"


Watch = Callable[[Solution], bool | None]


@torch.no_grad()
def solve(
    solver: Method,
    data: Measurements,
    first: Start = None,
    *,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
    should_stop: Callable[[Store, list[Iteration]], bool | None] | None = None,
    watch: Watch | None = None,
) -> Solution:
    """Run a solver to its stopping rule, in place and outside autograd.

    Parameters
    ----------
    first
        The first image: (x, y, z) for all frames, 5D, or a function of the frame. For components it is a
        dict of such tensors, and those that it lacks start at zero. By default it is A^H b.
    progress
        Show the iterations and the time left.
    checkpoint
        Continue from it if it holds a state, and write to it from time to time and on Ctrl-C.
    should_stop
        A function that gets the frames and the history after each iteration, and returns True to stop.
    watch
        A function that gets the ``Solution`` so far, before the first iteration and after each, and returns
        True to stop. The next iteration overwrites that solution's frames.
    """
    problem = solver.problem(data)
    resumed = checkpoint and checkpoint.load(solver, problem, first)
    state, history = resumed or (solver.start(problem, first), [])
    begun = len(history)

    def stops(so_far: Solution) -> bool:
        asked = should_stop and len(so_far.history) > begun and should_stop(so_far.frames, so_far.history)
        return bool((watch and watch(so_far)) or asked)

    return iterate(solver, problem, state, history, progress, checkpoint, (watch or should_stop) and stops)


@torch.no_grad()
def iterate(
    solver: Method,
    problem: Problem,
    state: State,
    history: list[Iteration],
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
    watch: Watch | None = None,
) -> Solution:
    """``solve`` from a state, which is advanced in place."""
    settings, data = solver.settings, problem.data
    warned, sent, rule = False, 0, StoppingRule.of(settings, problem)

    def solution(reason: str) -> Solution:
        if problem.knows_objective and is_climbing(history):
            reason = "diverged"
        elif rule.is_met(history):
            reason = "converged"
        return _solution(solver, problem, state, list(history), reason, sent)

    stopped = watch and watch(solution("stopped"))
    limit, tolerance = settings.max_iterations, rule.tolerance
    with task(shown=progress) as shown, _deferred_interrupt(checkpoint is not None) as interrupted:
        shown.count("iterations", state.iteration, limit, tolerance > 0)
        while not (stopped or state.iteration >= settings.max_iterations or rule.is_met(history)):
            began, sent_before = time.perf_counter(), problem.frames.bytes_sent
            solver.step(problem, state)
            sent = problem.frames.bytes_sent - sent_before
            latest = conclude(solver, problem, state, history, began)
            shown.count(
                "iterations", state.iteration, limit, tolerance > 0, f"change {percent(latest.change)}"
            )
            if problem.knows_objective and is_climbing(history) and not warned:
                log.warning(
                    "The objective is climbing: %s may be diverging at these weights.", settings.label
                )
                warned = True
            if checkpoint:
                leaving = problem.frames.any(interrupted.is_set())
                if leaving or problem.frames.any(checkpoint.is_due(state)):
                    checkpoint.save(problem, state, history)
                if leaving:
                    raise KeyboardInterrupt
            stopped = watch and watch(solution("stopped"))
        result = solution("stopped" if stopped else "max_iterations")
        ending = how_it_ended(
            result.stop_reason, len(history), history[-1].change if history else None, tolerance
        )
        shown.say(f"{describe_shape(data.shape)}: {ending}")
    return result


def _solution(
    solver: Method, problem: Problem, state: State, history: list[Iteration], reason: str, sent: int
) -> Solution:
    data = problem.data
    size = sum(store.nbytes for store in {*state.arrays().values(), state.a_times_d})
    gradient = "autograd" if problem.autograd else "analytic"
    terms = describe_terms(data, solver.terms)  # type: ignore[arg-type]
    how = terms, solver.settings, precision_of(data, problem.is_mixed_precision)
    parts = {each.name: (each.of(state.image), each.shape) for each in problem.unknown.parts if each.name}
    image, rule = _image(problem, state), StoppingRule.of(solver.settings, problem)
    return Solution(image, data.shape, history, reason, gradient, size, sent, *how, parts, rule)


def _image(problem: Problem, state: State) -> Store:
    if problem.unknown.is_image:
        return state.image
    images, image = problem.unknown.images(state.image), problem.data.frames.new_store()
    problem.data.frames.each(lambda frame: image.__setitem__(frame, own_copy(images[frame], problem.dtype)))
    return image


def conclude(
    solver: Method, problem: Problem, state: State, history: list[Iteration], began: float
) -> Iteration:
    """Add the step that began at this ``perf_counter`` to the history, and let the solver review it."""
    objective, change = torch.stack([state.objective, state.change.detach()]).tolist()
    history.append(Iteration(objective, time.perf_counter() - began, change))
    if not math.isfinite(objective):
        raise ReconError(
            f"The objective of {solver.settings.label} is not finite in iteration {state.iteration}. "
            "Check the data and the coil maps for NaNs, and the weights for extreme values."
        )
    if problem.knows_objective:
        solver.review(state, [each.objective for each in history])
    return history[-1]


@contextmanager
def _deferred_interrupt(wanted: bool) -> Iterator[threading.Event]:
    """Let a first Ctrl-C, but not a second, wait for the iteration's end, when the state is whole."""
    interrupted = threading.Event()
    if not wanted or threading.current_thread() is not threading.main_thread():
        yield interrupted
        return

    def remember(*_: object) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()
        log.warning("Finishing this iteration to save a checkpoint. Press Ctrl-C again to leave at once.")

    previous = signal.signal(signal.SIGINT, remember)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, previous)
