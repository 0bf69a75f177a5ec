"""Libraries that compute a NUFFT, behind one convention."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec

import torch

from recon.errors import ReconError
from recon.operators.backends.base import Backend

# Name of the library: the adapter's module and class, and the device type that it is bound to.
_ADAPTERS = {
    "finufft": ("flatiron", "Finufft", "cpu"),
    "cufinufft": ("flatiron", "Cufinufft", "cuda"),
    "ducc0": ("ducc", "Ducc", "cpu"),
    "torchkbnufft": ("kaiser_bessel", "KaiserBessel", None),
}


def choose_backend(name: str, device: torch.device) -> str:
    """Resolve ``auto``, and check that the library is installed and runs on the device."""
    if name == "auto":
        if device.type == "cpu":
            return "finufft"
        return "cufinufft" if device.type == "cuda" and find_spec("cufinufft") else "torchkbnufft"
    if name not in _ADAPTERS:
        raise ReconError(f"Unknown NUFFT back end {name!r}. Choose auto, {', '.join(_ADAPTERS)}.")
    if find_spec(name) is None:
        raise ReconError(f"The NUFFT back end {name} is not installed. Run `pip install {name}`.")
    if _ADAPTERS[name][2] not in (None, device.type):
        raise ReconError(f"The NUFFT back end {name} does not run on {device.type}. Use nufft=auto.")
    return name


@cache
def load_backend(name: str, device: torch.device) -> Backend:
    """The adapter, shared by all operators so that they share its plans."""
    module, adapter, _ = _ADAPTERS[choose_backend(name, device)]
    return getattr(import_module(f"{__name__}.{module}"), adapter)()
