"""Fine motion in a box round the heart, from data that the rest of the chest has been taken out of."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from recon.operators import NUFFT, Warp
from recon.preparation import memory
from recon.preparation.alignment import Alignment, Deformed
from recon.preparation.background import Background
from recon.preparation.grids import Grid, fade, separable
from recon.preparation.outside import nearest_states
from recon.preparation.prepare import Prepared, empty_measurements
from recon.preparation.sharing import Sharing
from recon.preparation.source import Source
from recon.preparation.spokes import Spokes, SpokeStore, even_step, subtract
from recon.preparation.still import faint_detail, seen_by
from recon.scan.coil_fit import TOLERANCE
from recon.scan.density import sample_spacing
from recon.settings import RunSettings

log = logging.getLogger(__name__)

# Over this share of each side, the box fades into the background.
_FADE = 0.05
# The stretch of each projection that is kept, over the box's diagonal: its corners hold little.
_PROJECTION = 0.85
# A sample counts in full while its residual's power is within this many times the median at its radius.
_USUAL_POWER = 1.5
# The regulariser's weights suit this noise. Noisier data count less, by their variance, up to a limit.
_USUAL_NOISE, _MOST_SMOOTHING, _NOISE_FRAMES = 0.036, 6.0, 8


@dataclass(frozen=True, eq=False)
class Box:
    """A box within a background. With an alignment, it follows the heart from state to state.

    It has all the background's ``states``, or just one for the readouts of them all.
    """

    grid: Grid
    background: Background
    states: int
    alignment: Alignment | None = None

    @cached_property
    def still(self) -> list[Tensor]:
        """For each of the background's states, what the box holds of its still image."""
        return [self.held(image, state) for state, image in enumerate(self.background.still)]

    @cached_property
    def mean(self) -> Tensor:
        """Of the still images, as at end-expiration."""
        return torch.stack([self._undeformed(image, state) for state, image in enumerate(self.still)]).mean(0)

    def held(self, still: Tensor, state: int) -> Tensor:
        """What the box holds of a state's still image of the whole grid."""
        return self._inside(still, state, only_moving=True)

    def subtracted(self, state: int) -> Tensor:
        """A state's still image, as it is taken out of the data.

        Faint detail outside the box is partly the heart's own, aliased. Taking it out would blur the heart.
        """
        still = self.background.still[state]
        faint = faint_detail(still)
        faint[self.grid.within(self.background.grid)] *= 1 - separable([fade(n, 3) for n in self.grid.matrix])
        return faint.neg_().add_(still)

    def first(self, frame: int) -> Tensor:
        """The background's own frame within the box; with the detail of all states, if they are aligned."""
        frame, state = self._in_background(frame)
        change = self._undeformed(self._inside(self.background.change(frame), state), state)
        return change + (self.still[state] if self.alignment is None else self.mean)

    def blended(self, frame: int, inside: Tensor) -> Tensor:
        """A frame of the whole grid. The box's rim takes up the background's errors, and so is not shown."""
        (frame, state), background, alignment = self._in_background(frame), self.background, self.alignment
        whole, inside = background.change(frame), inside.cpu()
        if alignment and (warp := alignment.warps[state]):
            inside = warp(inside)
        gained = inside - self.still[state] - self._inside(whole, state)
        gained *= separable([fade(size, _FADE * size) for size in self.grid.matrix])
        whole = whole + background.still[state]
        if alignment is None:
            whole[self.grid.within(background.grid)] += gained
        else:
            own, others = alignment.around.overlap(background.grid)
            whole[others] += alignment.returned(gained, state)[own]
        return whole

    def _in_background(self, frame: int) -> tuple[int, int]:
        """That frame, and its state."""
        phase, state = divmod(frame, self.states)
        return phase * len(self.background.still) + state, state

    def _undeformed(self, image: Tensor, state: int) -> Tensor:
        warp = self.alignment.warps[state] if self.alignment else None
        return image if warp is None else Warp(-warp.displacement)(image)

    def _inside(self, image: Tensor, state: int, only_moving: bool = False) -> Tensor:
        outer, alignment = self.background.grid, self.alignment
        if alignment is None:
            return self.grid.cut_from(image, outer)
        part = alignment.around.cut_from(image, outer)
        return alignment.followed(part.mul_(alignment.moving) if only_moving else part, state)


def in_box(source: Source, box: Box, settings: RunSettings, scratch: Path | None) -> Prepared:
    """The problem in the box. It uses the source's stored spokes up."""
    background, grid, gating = box.background, box.grid, source.gating
    store, source.store = source.stored(settings, scratch), None
    still = cache(box.subtracted)
    store.subtract(
        background.grid, lambda state, coil: seen_by(still(state), background.maps, coil), TOLERANCE
    )
    shares = box.alignment is not None and settings.regularizer.respiratory != 0
    cutter, rows_of = _Cutter(source, box, still, settings.nufft.tolerance), gating.frames()
    still.cache_clear()
    noise = cutter.noise(store)
    smoothing = float(np.clip((noise / _USUAL_NOISE) ** 2, 1, _MOST_SMOOTHING))
    sharing = Sharing(box.states if shares else 1, 1 / smoothing)
    cutter.emphasis = sharing.emphasis
    log.info("Round the heart, the noise is %.1f%% of the blood's signal.", 100 * noise)
    states, merged = nearest_states(gating), gating.shape[1] // box.states
    counts = np.reshape([len(rows) for rows in rows_of], (-1, merged)).sum(1)
    size = memory.Size.of(source.scan, counts.tolist(), store.coils)
    size = size.on(grid.voxels, cutter.length / source.scan.samples.shape[2])
    data = empty_measurements(grid, (gating.shape[0], box.states), size, cutter.maps, settings, scratch)
    if box.alignment and any(box.alignment.warps):
        if data.toeplitz and data.backend == "torchkbnufft" and data.device.type != "cpu":
            memory.warn_of_slow_path(data.device, "Use corrections.motion=false, as a warp cannot convolve.")
        data = Deformed(data, box.alignment.warps)

    def less_still(rows: np.ndarray) -> tuple[Spokes, int]:
        """Of readouts from one state."""
        spokes, state = source.read(rows), int(np.bincount(states[rows], minlength=1).argmax())
        spokes.samples.div_(background.bright)
        subtract([spokes], background.grid, partial(seen_by, still(state), background.maps), TOLERANCE)
        return spokes, state

    def set_frame(frame: int) -> None:
        parts = [
            (store[each], each % gating.shape[1]) if each in store.frames.owned else less_still(rows_of[each])
            for each in range(frame * merged, (frame + 1) * merged)
        ]
        data.set_frame(frame, *cutter.measurements(parts))

    def read(rows: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """Of readouts from one frame, used or held out."""
        several = merged > 1 and len(rows)
        groups = [rows[states[rows] == state] for state in np.unique(states[rows])] if several else [rows]
        return cutter.measurements([less_still(group) for group in groups])

    data.frames.each(set_frame)
    still.cache_clear()
    scale, used = background.bright / source.channels.gain, source.without_spikes(data.frames)
    if merged > 1:
        used = replace(used, respiratory_bin=used.respiratory_bin.clip(max=0), shape=data.frames.shape)
    return Prepared(data, box.mean.to(data.device), scale, used, read, sharing)


class _Cutter:
    """From spokes less the still image to the box's measurements."""

    def __init__(self, source: Source, box: Box, still: Callable[[int], Tensor], tolerance: float) -> None:
        self._grid, self._alignment = box.grid, box.alignment
        self._still = [box.held(still(state), state) for state in range(len(box.still))]
        self._tolerance, self.emphasis, maps = tolerance, 1.0, box.background.maps
        self.maps = None if maps is None else maps[:, *box.grid.within(box.background.grid)].contiguous()
        self.length = _kept_length(source, box.grid)

    def measurements(self, parts: list[tuple[Spokes, int]]) -> tuple[Tensor, Tensor, Tensor]:
        """Of one frame, from its spokes in each state."""
        grid, alignment = self._grid, self._alignment
        cut = [
            (alignment.undone(each) if alignment else each).narrowed(grid, self.length) for each, _ in parts
        ]
        spokes = Spokes.joined(cut)
        trajectory, samples, weights = spokes.measurements(grid)
        weights *= self.emphasis * trust(spokes.samples)[spokes.in_band(grid)]
        samples += torch.cat([self._of_still(each, s) for each, (_, s) in zip(cut, parts, strict=True)], 1)
        return trajectory, samples, weights

    def noise(self, store: SpokeStore) -> float:
        """In a voxel of a fully sampled image: what the background leaves in the outer half of k-space."""
        grid, stride = self._grid, store.frames.count // _NOISE_FRAMES + 1

        def of_frame(frame: int) -> Tensor:
            if frame % stride or not len(store[frame].rows):
                return torch.zeros(2)
            spokes = store[frame].narrowed(grid, self.length)
            trajectory, samples = spokes.flat(grid)
            radius, power = trajectory.norm(dim=1), samples.abs().square().mean(0)
            spacing = sample_spacing(grid.trajectory(spokes.trajectory).numpy())
            return torch.tensor([spacing * power[radius >= radius.max() / 2].median(), 1])

        power, frames = store.frames.total(of_frame).tolist()
        return math.sqrt(power / max(frames, 1))

    def _of_still(self, spokes: Spokes, state: int) -> Tensor:
        """The signal of the still image within the box, which is put back."""
        grid, wanted = self._grid, spokes.in_band(self._grid)
        nufft = NUFFT(grid.trajectory(spokes.trajectory[wanted]), grid.matrix, tolerance=self._tolerance)
        coils = range(len(spokes.samples))
        signal = torch.stack([nufft(seen_by(self._still[state], self.maps, coil)) for coil in coils])
        return signal.mul_(self._alignment.within_state(spokes, state)[wanted]) if self._alignment else signal


def trust(residual: Tensor) -> Tensor:
    """(readouts, samples) weights up to 1, from the (coils, readouts, samples) data's unexplained part.

    A spoke that runs along the edge of bright fat keeps much that no model caught, and would draw a streak.
    It is weighed as noise of that power would be. The beat leaves about as much in every direction.
    """
    if not residual.numel():
        return torch.ones(residual.shape[1:])
    power = torch.view_as_real(residual).square().sum((0, -1))
    power = torch.nn.functional.avg_pool1d(power, 7, 1, 3, count_include_pad=False)
    usual = _USUAL_POWER * power.median(0).values
    return torch.where((power > usual) & (usual > 0), usual / power, 1)


def _kept_length(source: Source, box: Grid) -> int:
    """How many samples a readout needs for so small a field of view."""
    count, step = source.scan.samples.shape[2], even_step(source.example)
    if step is None:
        return count
    cycles_per_voxel = float((step / torch.tensor(box.header)).norm(dim=1).max())
    return min(count, 2 * math.ceil(_PROJECTION * math.hypot(*box.extent) * cycles_per_voxel * count / 2))
