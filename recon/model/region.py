"""The region of interest within its background, and the way from a solution to the image and back."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from recon.calibration.motion.cardiac import inverse
from recon.io.scan.grids import Grid, fade, separable, smoothed
from recon.model.alignment import Alignment, times
from recon.model.background import Background
from recon.model.static import faint_detail
from recon.operators import CardiacWarp, Crop, Identity, LinearOperator, Resample, Warp
from recon.operators.resample import fourier_resize, resampling_matrix
from recon.runtime.axes import along_axes

# Over this share of each side, the region fades into the background.
_FADE = 0.05

# In voxels, from a cohort of simulated patients.
_BLUR = 0.7

# Where the gain is below this, air was faded out, and an image says nothing about the solution.
_FADED = 0.1


@dataclass(frozen=True, eq=False)
class Region:
    """The region of interest in a problem. With an alignment, it follows the heart from state to state.

    It has all the background's respiratory states, or just the first for the readouts of them all.
    ``beat`` is the displacement of the ``CardiacWarp`` that makes its solution beat.
    """

    grid: Grid
    background: Background
    alignment: Alignment | None = None
    beat: Tensor | None = None

    @property
    def states(self) -> int:
        return self.background.motion.shape[1]

    @cached_property
    def static(self) -> list[Tensor]:
        """For each of the background's states, what the region holds of its static image."""
        return [self.held(image, state) for state, image in enumerate(self.background.static)]

    @cached_property
    def mean(self) -> Tensor:
        """Of the static images, as at end-expiration."""
        return self._at_end_expiration().mean(0)

    def breathing(self) -> Tensor:
        """(states, x, y, z) what each static image adds to ``mean``. Its finest detail is mostly noise."""
        images = self._at_end_expiration()
        return smoothed(images.sub_(images.mean(0)), _BLUR)

    def _at_end_expiration(self) -> Tensor:
        return torch.stack([self._undeformed(image, state) for state, image in enumerate(self.static)])

    def held(self, static: Tensor, state: int) -> Tensor:
        """What the region holds of a static image. It fades out at the rim, where a warp wraps round."""
        return self._holding(state).to(static.device)(static)

    @cached_property
    def _window(self) -> Tensor:
        return separable([fade(size, _FADE * size) for size in self.grid.matrix])

    def subtracted(self, state: int, device: torch.device) -> Tensor:
        """A state's static image, as it is taken out of the data.

        Faint detail outside the region is partly the heart's own, aliased. Taking it out would blur the
        heart.
        """
        static = self.background.static[state].to(device)
        faint = faint_detail(static)
        inside = separable([fade(size, 3) for size in self.grid.matrix], device)
        faint[self.grid.within(self.background.grid)] *= 1 - inside
        return faint.neg_().add_(static)

    def first(self, frame: int, device: torch.device | None = None) -> Tensor:
        """The static image, with the detail of all states if they are aligned, and the background's beat.

        Where a warp makes it beat, the static image alone is as good a start.
        """
        phase, state = divmod(frame, self.states)
        static = (self.static[state] if self.alignment is None else self.mean).to(device)
        if self.beat is not None:
            return static
        return static + self._inside_from_coarse(self.background.motion[phase, state].to(device), state)

    def at_rest(self, image: Tensor, frame: int) -> Tensor:
        """From a frame's phase to the shape in which the solution holds the heart throughout the beat."""
        return image if self.beat is None else self._stilling.of_phase(frame // self.states)(image)

    @cached_property
    def _stilling(self) -> CardiacWarp:
        assert self.beat is not None
        apart = (torch.tensor(self.grid.matrix) - 1) / (torch.tensor(self.beat.shape[2:]) - 1)
        apart = apart.view(3, 1, 1, 1)
        return CardiacWarp((len(self.beat), 1, *self.grid.matrix), inverse(self.beat / apart) * apart)

    def taken_in(self, image: Tensor, state: int) -> Tensor:
        """From a state's image on the whole grid to the region, as at end-expiration."""
        return self._undeformed(self._taking(state)(image), state)

    def operators(self, state: int) -> dict[str, LinearOperator]:
        """From each component to a frame of the whole grid, the heart being in that frame's own shape.

        Within the region, the heart takes the place of the others. Its rim takes up their errors, and so is
        not shown.
        """
        whole, coarse = self.background.grid.matrix, self.background.motion.shape[2:]
        place = self._around.H @ self._returning(state)
        return {
            "static": Identity(whole) - place @ self._holding(state),
            "motion": (Identity(whole) - place @ self._taking(state)) @ Resample(coarse, whole),
            "heart": place,
        }

    def blended(self, frame: int, heart: Tensor) -> Tensor:
        """The sum of the three components through their ``operators``, for one pass over the whole grid."""
        (phase, state), background = divmod(frame, self.states), self.background
        change = background.coarse_change(phase, state)
        gained = self._returning(state)(heart - self.static[state] - self._inside_from_coarse(change, state))
        whole = fourier_resize(change, background.grid.matrix).add_(background.static[state])
        return self._around._add_into(whole, gained)

    def placed(self, values: Tensor, state: int) -> Tensor:
        """On the whole grid, what has no part in the background, whether it moves with the heart or not."""
        return self._around.H(values if self.alignment is None else self.alignment.shift(state).H(values))

    @property
    def _around(self) -> Crop:
        """From the whole grid to all that the region ever covers."""
        return (self.grid if self.alignment is None else self.alignment.around).crop_from(
            self.background.grid
        )

    def _taking(self, state: int) -> LinearOperator:
        return self._around if self.alignment is None else self.alignment.following(state) @ self._around

    def _holding(self, state: int) -> LinearOperator:
        if self.alignment is None:
            return times(self._window) @ self._around
        moving = self.alignment.following(state) @ times(self.alignment.moving)
        return times(self._window) @ moving @ self._around

    def _returning(self, state: int) -> LinearOperator:
        window = times(self._window)
        return window if self.alignment is None else self.alignment.returning(state) @ window

    def _undeformed(self, image: Tensor, state: int) -> Tensor:
        displacement = self.alignment.displacements[state] if self.alignment else None
        return image if displacement is None else Warp(-displacement)(image)

    def _inside_from_coarse(self, coarse: Tensor, state: int) -> Tensor:
        """``_taking`` of a coarse image that is resized to the whole grid, without the whole grid."""
        outer, alignment, matrices = self.background.grid, self.alignment, []
        for axis, span in enumerate((self.grid if alignment is None else alignment.around).within(outer)):
            voxels = torch.arange(span.start, span.stop)[:, None] == torch.arange(outer.matrix[axis])
            matrix = voxels.to(torch.complex128) @ resampling_matrix(coarse.shape[axis], outer.matrix[axis])
            matrices.append(matrix if alignment is None else alignment.following_matrix(axis, state) @ matrix)
        return along_axes(coarse, matrices)


@dataclass(frozen=True, eq=False)
class View:
    """Deform a frame into its own shape, put it into its background, crop it, and even it out.

    Attributes
    ----------
    grid
        The header's, or a wider one.
    gain
        (x, y, z) on the header's grid.
    """

    grid: Grid
    region: Region | None = None
    gain: Tensor | None = None

    def operators(self, state: int) -> dict[str, LinearOperator]:
        """From each component to a frame on the header's grid, as ``shown`` sums them."""
        header = Grid.of(self.grid.header).crop_from(self.grid)
        finish = header if self.gain is None else times(self.gain) @ header
        if self.region is None:
            return {"image": finish}
        return {name: finish @ each for name, each in self.region.operators(state).items()}

    def shown(self, frame: int, values: Tensor, warp: LinearOperator) -> Tensor:
        """One frame on the header's grid. That of a region is put together on the host."""
        values = warp(values)
        if self.region is not None:
            values = self.region.blended(frame, values.cpu())
        return self._finished(values)

    def placed(self, frame: int, values: Tensor, warp: LinearOperator) -> Tensor:
        """As ``shown``, for a component that is zero outside the region."""
        values = warp(values)
        if self.region is not None:
            values = self.region.placed(values.cpu(), frame % self.region.states)
        return self._finished(values)

    def _finished(self, values: Tensor) -> Tensor:
        image = values[Grid.of(self.grid.header).within(self.grid)]
        return image.contiguous() if self.gain is None else image * self.gain.to(image.device)

    def matched(self, frame: int, values: Tensor, image: Tensor, warp: LinearOperator) -> Tensor:
        """``values``, changed so that they are shown as ``image``. A real image keeps their phase."""
        shown = self.shown(frame, values, warp).cpu()
        change = (image if image.is_complex() else image * torch.polar(torch.ones(()), shown.angle())) - shown
        if self.gain is not None:
            change = torch.where(self.gain > _FADED, change / self.gain, 0)
        change = Grid.of(self.grid.header).crop_from(self.grid).adjoint(change)
        if self.region is not None:
            change = self.region.at_rest(self.region.taken_in(change, frame % self.region.states), frame)
        return values + change.to(values.device)
