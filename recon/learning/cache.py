"""Each scan of a training, prepared once and kept on disk."""

from __future__ import annotations

import gc
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from recon.errors import ReconError
from recon.io.files import read_json
from recon.learning.holdout import HeldSpokes
from recon.model import stored
from recon.model.loading import load_model
from recon.model.model import Model
from recon.settings import RunSettings

ABOUT = "about.json"


class Needs(NamedTuple):
    """What a training reads of a scan besides its model."""

    held_out: bool
    reference: bool
    solved: bool
    guides: bool


class CachedScan:
    """Only its few numbers are in memory.

    Attributes
    ----------
    shape
        Of its x.
    features, conditions
        What a model of the weights reads, and what is compared with a later run's scan.
    """

    def __init__(self, name: str, path: Path, settings: RunSettings, needs: Needs) -> None:
        self.name, self.path, self._settings, self.needs = name, path, settings, needs
        try:
            about = read_json(path / ABOUT)
            self.shape, self.conditions = tuple(about["shape"]), dict(about["conditions"])
            self.features = torch.tensor(about["features"], dtype=torch.float64)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self._damaged() from error

    @cached_property
    def reference_level(self) -> float:
        """Its root mean square where it is judged."""
        mask = self.part("judged", ())
        phases = (self.part("reference", (phase,))[:, mask] for phase in range(self.shape[0]))
        return fmean(each.square().mean().item() for each in phases) ** 0.5

    def model(self) -> Model:
        # Models hold cycles of references, so earlier ones would pile up until Python happened to look.
        gc.collect()
        return load_model(self.path / "model.npz", self._settings.device, self._settings.memory_gb)

    def held_spokes(self) -> HeldSpokes:
        return stored.read_tree(self.path / "held_out.npz", {})

    def part(self, name: str, index: tuple) -> Tensor:
        """Of the array ``solved``, ``reference``, ``judged`` or ``guides``. No more of it is read."""
        try:
            return torch.from_numpy(np.array(np.load(self.path / f"{name}.npy", "r")[index]))
        except (OSError, ValueError, EOFError) as error:
            raise self._damaged() from error

    def _damaged(self) -> ReconError:
        return ReconError(f"{self.path} is damaged. Remove that folder, and {self.name} is prepared again.")
