"""Gradients through the solvers, weights that choose themselves, and networks that are trained."""

from importlib import import_module
from typing import Any

import lazy_loader

# Loaded on first use, so that a run does not wait for the trainer and its simulations.
_own, _, _names = lazy_loader.attach_stub(__name__, __file__)
# These two fill a folder, and so lie with the other workflows.
_WORKFLOWS = {"train": "recon.workflows.train.training", "tune": "recon.workflows.tune"}
__all__ = [*_names, *_WORKFLOWS]


def __getattr__(name: str) -> Any:
    return getattr(import_module(_WORKFLOWS[name]), name) if name in _WORKFLOWS else _own(name)


def __dir__() -> list[str]:
    return __all__
