"""What weights are trained on: simulated subjects with their truth, or scans with held-out spokes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Protocol

from torch import Tensor

from recon.errors import ReconError
from recon.io import input_files, read_scan
from recon.io.formats import scans_in
from recon.learning.holdout import HeldOut
from recon.learning.settings import TrainSettings
from recon.learning.truth import WithTruth
from recon.models.gated import gated_scan
from recon.solvers import Measurements, Regularizer, Term


class Example(Protocol):
    data: Measurements
    first: Tensor
    features: Tensor
    guides: Tensor | None

    def terms(self, regularizer: Regularizer, weights: Sequence[float | Tensor]) -> list[Term]: ...

    def loss(self, frames: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class TrainingSubject:
    """One subject or scan. All its examples fall on one side of the validation split."""

    name: str
    files: list[Path]
    load: Callable[[], list[Example]]


def find_subjects(settings: TrainSettings, scans: Path | None) -> list[TrainingSubject]:
    if scans is not None:
        paths = scans_in(scans)
        return [
            TrainingSubject(p.name, input_files(p, settings), partial(_scanned, p, settings)) for p in paths
        ]
    if settings.simulation.anatomy is not None:
        raise ReconError("Training takes the built-in subjects or --scans. Leave simulation.anatomy out.")
    matrix, *others = set(settings.grid() or [settings.simulation.matrix])
    if others:
        raise ReconError(f"Simulated subjects are cubes, but matrix={settings.matrix}. Give one number.")
    settings = replace(settings, simulation=replace(settings.simulation, matrix=matrix))
    numbers = settings.training.subjects
    return [
        TrainingSubject(f"subject{number}", [], partial(_simulated, number, settings)) for number in numbers
    ]


def _scanned(path: Path, settings: TrainSettings) -> list[Example]:
    gated = gated_scan(read_scan(path, settings), settings)
    return [HeldOut(gated, settings, settings.holdout, guided=settings.training.model == "maps")]


def _simulated(subject: int, settings: TrainSettings) -> list[Example]:
    design = settings.training
    own = replace(settings.simulation, subject=subject, seed=settings.simulation.seed + subject)
    return [
        WithTruth(replace(own, noise=noise, sampling_ratio=ratio), settings)
        for noise, ratio in product(design.noise, design.sampling_ratio)
    ]
