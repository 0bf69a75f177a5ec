"""The iterate of a checkpoint of version 1, carried into a region that is now placed otherwise."""

import numpy as np
from torch import Tensor

from recon.io.scan.grids import fade, separable
from recon.model.region import Region
from recon.operators import CardiacWarp, Crop
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Store
from recon.solvers.problem.problem import Start


def carried_into(region: Region, frames: FrameSet, saved: Store) -> Start:
    """The region's own first image, with the saved frames wherever they cover it.

    A checkpoint does not say where its frames lie, so they go where their mean matches the static image.
    """
    from scipy.signal import correlate

    shape, static = saved.shape_of(frames.owned[0]), region.mean
    total = sum((saved.on_host(frame) for frame in frames.owned), static.new_zeros(shape))
    mean = frames.sum_over_processes(total) / frames.count
    # Edges, since brightness alone would draw the frames towards the coils.
    edges = [np.gradient(each.abs().numpy()) for each in (static, mean)]
    match = sum(correlate(own, other, method="fft") for own, other in zip(*edges, strict=True))
    ends = np.unravel_index(np.argmax(match), np.shape(match))
    x, y, z = (slice(int(end) + 1 - size, int(end) + 1) for end, size in zip(ends, shape, strict=True))
    place = Crop(region.grid.matrix, (x, y, z)).adjoint
    # The rim took up the background's errors.
    covered = place(separable([fade(size, 3) for size in shape]).to(mean.dtype)).real
    mean = place(mean)
    gain = (covered * mean.conj() * static).sum() / (covered * mean.abs().square()).sum().clamp(min=1e-30)
    beat = None if region.beat is None else CardiacWarp((*frames.shape, *region.grid.matrix), region.beat)

    def first(frame: int) -> Tensor:
        own = region.first(frame)
        beating = own if beat is None else beat.of_phase(frame // region.states)(own)
        return own + region.at_rest(covered * (gain * place(saved.on_host(frame)) - beating), frame)

    return first
