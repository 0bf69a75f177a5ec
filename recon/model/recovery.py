"""Going on with less memory when a device turns out to have less than was planned for."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from recon.errors import ReconError
from recon.model import memory
from recon.runtime import devices, machine, processes
from recon.settings import RunSettings

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_RETRIES, _KEPT_SHARE = 3, 0.6


def within_device_memory(work: Callable[[RunSettings], Result], settings: RunSettings) -> Result:
    """``work``, begun again with a lower ``device_memory_gb`` each time that the device is full."""
    device = machine.choose_device(settings.device)
    if device.type == "cpu":
        return work(settings)
    # Processes cannot tell each other in the middle of a step.
    attempts = 1 + _RETRIES if processes.count() == 1 else 1
    for attempt in range(1, attempts + 1):
        try:
            return work(settings)
        except memory.TooLittleMemory:
            if attempt == 1:
                raise
            break
        except RuntimeError as error:
            if not devices.is_out_of_memory(error):
                raise
            held = devices.allocated_bytes(device)  # the traceback still holds the attempt's arrays
        # From what it held, as lowering a budget that lies far above the need would change nothing.
        lower = _KEPT_SHARE * min(held or math.inf, memory.device_allowance(settings, device)) / memory.GB
        if attempt == attempts or not 0 < lower < math.inf:
            break
        devices.release_pinned_memory()
        log.warning("The device ran out of memory. Going on with device_memory_gb=%.3g.", lower)
        settings = replace(settings, device_memory_gb=lower)
    raise ReconError(devices.OUT_OF_MEMORY)
