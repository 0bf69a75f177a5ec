"""Gradients through the solvers, and weights that choose themselves."""

from recon.learning.differentiable import Differentiable
from recon.learning.settings import TrainSettings, TuneSettings
from recon.learning.training import train
from recon.learning.tuning import tune

__all__ = ["Differentiable", "TrainSettings", "TuneSettings", "train", "tune"]
