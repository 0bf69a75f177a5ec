"""What one iteration of ``vpal`` costs on the fake device."""

import math
from unittest.mock import patch

import torch

from recon.runtime.frames import FrameSet
from recon.runtime.storage import Storage
from recon.solvers import VPAL, Measurements, Regularizer, VPALSettings, solve
from tests.dense import random_complex, random_trajectory
from tests.device.fake import DEVICE, hardware


def random_problem(matrix, frames, coils=2, per_voxel=0.1, options=None, **storage):
    maps = random_complex(coils, *matrix).to(torch.complex64) / coils
    data = Measurements(matrix, FrameSet(frames, Storage(DEVICE, **storage)), maps, **options or {})
    for frame in data.frames.owned:
        k = random_trajectory(int(per_voxel * math.prod(matrix)), matrix, frame)
        data.set_frame(frame, k, random_complex(coils, len(k), seed=frame).to(torch.complex64))
    return data


def one_iteration(data, terms=None):
    """The counts of the third, from one test of the stopping rule to the next.

    Whatever applies A, A^H or A^H A is booked as ``transform``. ``passes`` are the other bytes, in frames for
    each frame.
    """
    seen = []

    def look(*_):
        seen.append(hardware.counts + type(hardware.counts)())
        seen[-1]["most_fetches"] = max(hardware.fetches.values(), default=0)
        seen[-1]["mean_fetches"] = hardware.fetches.total() / max(1, len(hardware.fetches))
        hardware.counts.clear()
        hardware.fetches.clear()

    def apart(method):
        return hardware.booked_as("transform")(method)

    booked = {name: apart(getattr(Measurements, name)) for name in ("forward", "adjoint")}
    gram = Measurements._gram
    booked["_gram"] = lambda own: apart(gram(own))
    with patch.multiple(Measurements, **booked):
        solve(
            VPAL(terms or Regularizer(), VPALSettings(max_iterations=3, tolerance=0)), data, should_stop=look
        )
    counts, whole = seen[-1], 8 * math.prod(data.shape)
    counts["passes"], counts["transform passes"] = counts["bytes"] / whole, counts["transform bytes"] / whole
    for name in ("synchronisations", "copied_bytes", "pageable_bytes", "bytes_ahead"):
        counts[name] += counts[f"transform {name}"]
    return counts
