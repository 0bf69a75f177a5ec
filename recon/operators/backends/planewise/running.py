"""The threads and the scratch memory with which the stages of a plan run."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch

from recon.operators.backends.planewise import stages
from recon.operators.backends.planewise.plan import TransformPlan
from recon.runtime.simd import aligned

#: In place of a coil's map.
NO_MAP = np.zeros(0, np.float32)
# A thread of its own is worth it for so many planes, and for so many voxels and samples.
_PLANES_PER_THREAD, _WORK_PER_THREAD = 16, 2**16


def runner(plan: TransformPlan, work: int) -> Callable[..., None]:
    """A function that runs a stage on all of a count of planes, with the threads that torch has here."""
    threads = min(torch.get_num_threads(), plan.z.length // _PLANES_PER_THREAD, work // _WORK_PER_THREAD)
    middle = aligned(*stages.middle_shape(plan))
    spaces = [stages.buffers_for(plan, middle) for _ in range(max(1, threads))]

    def run(kernel: Callable[..., None], planes: int, *arrays: object) -> None:
        def on_share(index: int) -> None:
            start, stop = (planes * each // len(spaces) for each in (index, index + 1))
            kernel(*arrays, plan, spaces[index], start, stop)

        others = [_pool().submit(on_share, index) for index in range(1, len(spaces))]
        on_share(0)
        for other in others:
            other.result()

    return run


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="planes")
