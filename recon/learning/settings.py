"""What can be chosen about tuning and training."""

import math
from dataclasses import dataclass, field
from functools import partial

from recon.errors import ReconError, require_choice
from recon.learning.weights import MODELS
from recon.settings import RunSettings
from recon.simulation import FrameSettings
from recon.simulation.settings import BODIES


@dataclass
class HoldOutSettings:
    """The small problem on which weights are judged where there is no truth.

    Attributes
    ----------
    share
        Of each frame's spokes.
    cardiac_frames, respiratory_frames
        The most frames to take, from the first on.
    """

    share: float = 0.15
    cardiac_frames: int = 6
    respiratory_frames: int = 3
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 < self.share < 1 or min(self.cardiac_frames, self.respiratory_frames) < 2 or self.seed < 0:
            raise ReconError(
                "holdout.share must lie in (0, 1), its frames be at least 2, and its seed not negative."
            )


@dataclass
class Search:
    """How ``recon tune`` looks for the weights.

    Attributes
    ----------
    method
        ``bayesian`` for line searches and then Optuna's Gaussian process, or ``gradient`` for descent through
        the solver.
    trials, iterations
        How many weights are tried, and the solver's iterations for each. By default there are three trials,
        and six more for each weight that acts on the scan.
    """

    method: str = "bayesian"
    trials: int | None = None
    iterations: int = 5

    def __post_init__(self) -> None:
        require_choice("tuning.method", self.method, "bayesian", "gradient")
        if self.iterations < 1 or (self.trials is not None and self.trials < 1):
            raise ReconError("tuning.trials and tuning.iterations must be at least 1.")


@dataclass
class TuneSettings(RunSettings):
    """A run's settings, whose weights are where the search starts."""

    tuning: Search = field(default_factory=Search)
    holdout: HoldOutSettings = field(default_factory=HoldOutSettings)


@dataclass
class Training:
    """How ``recon train`` learns.

    Attributes
    ----------
    model
        ``fixed`` weights, a ``network`` that predicts them from a scan's features, or ``maps`` that a
        convolutional network draws from its images.
    mode, iterations
        The kind of gradient, as for ``Differentiable``, and the solver's iterations.
    validation_share
        Of the subjects or scans; at least one is left out of training.
    noise, sampling_ratio
        Each simulated subject is scanned at every combination of these.
    body
        ``compact`` for the paper's binned frames, or ``wide`` for a free-running scan of a torso under
        surface coils.
    """

    model: str = "fixed"
    mode: str = "implicit"
    iterations: int = 15
    epochs: int = 5
    learning_rate: float = 0.2
    validation_share: float = 0.4
    subjects: list[int] = field(default_factory=lambda: [1, 2, 3, 4, 5])
    noise: list[float] = field(default_factory=lambda: [0.02, 0.1])
    sampling_ratio: list[float] = field(default_factory=lambda: [0.2])
    seed: int = 0
    body: str = "compact"

    def __post_init__(self) -> None:
        require_choice("training.model", self.model, *MODELS)
        require_choice("training.body", self.body, *BODIES)
        require_choice("training.mode", self.mode, "unrolled", "implicit")
        if min(self.iterations, self.epochs) < 1 or not 0 < self.learning_rate < math.inf or self.seed < 0:
            raise ReconError(
                "training.iterations, epochs and learning_rate must be above zero, and seed not below."
            )
        if not 0 < self.validation_share < 1:
            raise ReconError(f"training.validation_share must lie in (0, 1), not be {self.validation_share}.")
        if not (self.noise and self.sampling_ratio) or len(set(self.subjects)) < len(self.subjects):
            raise ReconError(
                "training.noise and sampling_ratio need a value each, and subjects distinct ones."
            )


@dataclass
class TrainSettings(RunSettings):
    """A run's settings, whose weights are where training starts."""

    training: Training = field(default_factory=Training)
    simulation: FrameSettings = field(
        default_factory=partial(FrameSettings, matrix=32, readout_oversampling=1)
    )
    holdout: HoldOutSettings = field(default_factory=HoldOutSettings)
