"""Gradients through the solvers, weights that choose themselves, and networks that are trained."""

from importlib import import_module
from typing import Any

from recon.learning.differentiable import Differentiable
from recon.learning.losses import Example, HeldOutLoss, Loss, ReferenceLoss
from recon.learning.networks import CineDenoiser, Ridges
from recon.learning.settings import TrainSettings, TuneSettings

# These two fill a folder, and so lie with the other workflows.
_WORKFLOWS = {"train": "recon.workflows.train.training", "tune": "recon.workflows.tune"}

__all__ = [
    "CineDenoiser",
    "Differentiable",
    "Example",
    "HeldOutLoss",
    "Loss",
    "ReferenceLoss",
    "Ridges",
    "TrainSettings",
    "TuneSettings",
    "train",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name not in _WORKFLOWS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_WORKFLOWS[name]), name)
