"""Searches for the weights that best predict held-out spokes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from tqdm.auto import tqdm

from recon.learning.differentiable import Differentiable
from recon.learning.holdout import HeldOut
from recon.learning.settings import TuneSettings
from recon.solvers import Learnable, Regularizer, solve
from recon.solvers.choice import make_solver
from recon.solvers.terms import WEIGHT_NAMES

Weights = dict[str, float]

# All weights first move together in strides; each is then free within a factor of the best so far.
_STRIDE, _REACH = 3.0, 6.0
_LEARNING_RATE = 0.5


class Trial(NamedTuple):
    weights: Weights
    loss: float


def search(problem: HeldOut, start: Regularizer, settings: TuneSettings) -> list[Trial]:
    """Try values of the weights that act on the problem, beginning at ``start``."""
    design, trials = settings.tuning, list[Trial]()
    brief = replace(settings.solver, max_iterations=design.iterations, tolerance=0)
    lengths = zip(WEIGHT_NAMES, (2, *problem.data.frames.shape), strict=True)
    free = {name: getattr(start, name) for name, length in lengths if length > 1 and getattr(start, name)}
    if not free:
        return trials
    bar = tqdm(desc="tuning", total=design.trials, disable=not settings.output.progress)

    def loss_of(weights: Weights | dict[str, torch.Tensor]) -> torch.Tensor:
        given = [weights.get(name, 0.0) for name in WEIGHT_NAMES]
        solver = make_solver(brief, problem.terms(start.temporal, given))
        if design.method == "gradient":
            image = Differentiable(solver, "implicit", design.iterations)(problem.data, problem.first)
            return problem.loss(image.flatten(0, 1))
        with torch.no_grad():
            return problem.loss(solve(solver, problem.data, problem.first).frames)

    def record(weights: Weights, loss: torch.Tensor) -> float:
        trials.append(Trial(weights, loss.item()))
        bar.update()
        return trials[-1].loss

    with bar:
        if design.method == "bayesian":
            _bayesian(lambda each: record(each, loss_of(each)), free, design.trials, settings.holdout.seed)
            return trials
        learnable = {name: Learnable(value) for name, value in free.items()}
        logarithms = [each.logarithm for each in learnable.values()]
        optimiser = torch.optim.Adam(logarithms, _LEARNING_RATE, betas=(0.5, 0.9), eps=1e-14)
        for _ in range(design.trials):
            optimiser.zero_grad()
            loss = loss_of({name: each() for name, each in learnable.items()})
            record({name: each().item() for name, each in learnable.items()}, loss)
            loss.backward()
            optimiser.step()
    return trials


def _bayesian(loss_of: Callable[[Weights], float], start: Weights, count: int, seed: int) -> None:
    import optuna

    known = _along_the_diagonal(loss_of, start, (count + 1) // 2)
    centre = min(known, key=lambda trial: trial.loss).weights
    box: dict[str, optuna.distributions.BaseDistribution] = {
        name: optuna.distributions.FloatDistribution(value / _REACH, value * _REACH, log=True)
        for name, value in centre.items()
    }
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed, n_startup_trials=1))
    for weights, loss in known:
        if all(1 / _REACH < weights[name] / centre[name] < _REACH for name in centre):
            study.add_trial(
                optuna.trial.create_trial(params=weights, distributions=box, value=math.log(loss))
            )
    # One step along each axis shows the model what the diagonal cannot.
    for name in list(centre)[: len(centre) - 1]:
        study.enqueue_trial(centre | {name: centre[name] / _STRIDE})
    for _ in range(count - len(known)):
        trial = study.ask(box)
        study.tell(trial, math.log(loss_of(trial.params)))


def _along_the_diagonal(loss_of: Callable[[Weights], float], start: Weights, most: int) -> list[Trial]:
    """Scale all weights together, up and else down, for as long as the loss falls."""
    trials = [Trial(start, loss_of(start))]
    for factor in (_STRIDE, 1 / _STRIDE):
        best = trials[0]
        while len(trials) < most:
            weights = {name: value * factor for name, value in best.weights.items()}
            trials.append(Trial(weights, loss_of(weights)))
            if trials[-1].loss >= best.loss:
                break
            best = trials[-1]
        if best is not trials[0]:
            break
    return trials
