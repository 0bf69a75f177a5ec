"""Plugs the fake device in where a GPU has pinned memory, a compiler and cuFINUFFT."""

import sys
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType
from unittest.mock import patch

import finufft
import torch

from recon.operators import backends
from recon.operators.backends import libraries
from recon.runtime import devices, fusion
from tests.device.fake import DEVICE, NAME, OnDevice, as_one_kernel, hardware


class Plan:
    """The interface of cufinufft 2.5.1, computed by FINUFFT, whose conventions it shares."""

    def __init__(self, kind, modes, *, gpu_device_id, gpu_stream, **options):
        self._plan = finufft.Plan(kind, modes, nthreads=torch.get_num_threads(), **options)

    def setpts(self, *points):
        hardware.counts["sorts"] += 1
        with hardware.busy():
            self._plan.setpts(*map(_memory, points))

    def execute(self, data, out):
        hardware.counts["transforms"] += 1
        with hardware.busy():
            self._plan.execute(_memory(data), out=_memory(out))


def _memory(values):
    assert isinstance(values, OnDevice)
    assert values.is_contiguous()
    return values.held.numpy()


def forget():
    """What recon keeps for a process."""
    for each in (
        backends._best_for,
        backends.load_backend,
        libraries.why_cufinufft_fails,
        devices.require_float64,
    ):
        each.cache_clear()
    fusion._failed.clear()


@contextmanager
def plugged_in(compiler=as_one_kernel, cufinufft=True):
    """Without either, it is a device that recon knows nothing about."""
    library = ModuleType("cufinufft")
    library.Plan, library.__spec__ = Plan, ModuleSpec("cufinufft", None)
    with ExitStack() as stack:
        stack.enter_context(patch.object(torch.Tensor, "pin_memory", lambda self: hardware.pin(self)))
        stack.enter_context(patch.object(torch.Tensor, "is_pinned", lambda self: hardware.is_pinned(self)))
        stack.enter_context(patch.dict(fusion.COMPILERS, {NAME: compiler} if compiler else {}))
        # Autograd has no thread for a device that came after its first use.
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        if cufinufft:
            stack.enter_context(patch.dict(backends.ADAPTERS, cufinufft=("flatiron", "Cufinufft", NAME)))
            sys.modules["cufinufft"] = library
            stack.callback(sys.modules.pop, "cufinufft", None)
        stack.callback(forget)
        forget()
        hardware.reset()
        yield DEVICE
