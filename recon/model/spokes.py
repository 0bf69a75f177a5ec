"""A scan's corrected spokes, less the outer volume, and the frames that they count in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from recon.calibration.outer_volume import OuterVolume, fit_outer_volume, nearest_states
from recon.calibration.spoke_store import SpokeStore
from recon.calibration.spokes import SpokeSet
from recon.model import memory
from recon.model.layout import ModelLayout
from recon.runtime import processes
from recon.settings import RunSettings


@dataclass(frozen=True, eq=False)
class CorrectedSpokes:
    """``store`` has this process's frames of ``layout.states``, if several passes are made over them.

    The ``misfit`` is in the units that the ``divisor`` gives, and only a region of interest subtracts it.
    """

    layout: ModelLayout
    outer_volume: OuterVolume | None = None
    store: SpokeStore | None = None
    divisor: float = 1.0
    misfit: OuterVolume | None = None

    def read(self, rows: np.ndarray) -> SpokeSet:
        """From the scan: readouts of one respiratory state."""
        spokes = self.layout.reader.read(rows).to(self.layout.device)
        spokes = spokes if self.outer_volume is None else self.outer_volume.removed(spokes)
        return spokes if self.divisor == 1 else replace(spokes, samples=spokes.samples.div_(self.divisor))

    def divided_by(self, divisor: float) -> CorrectedSpokes:
        """On a model's scale. Those in the store are changed in place."""

        def divide(frame: int) -> None:
            spokes = self.kept[frame]
            self.kept[frame] = replace(spokes, samples=spokes.samples.div_(divisor))

        self.kept.frames.each(divide)
        return replace(self, divisor=divisor)

    @property
    def kept(self) -> SpokeStore:
        assert self.store is not None
        return self.store

    def stored(self, frame: int, last_use: bool = False) -> SpokeSet | None:
        if self.store is None or frame not in self.store.frames.owned:
            return None
        return self.store.taken(frame) if last_use else self.store[frame]

    def with_store(self, settings: RunSettings, scratch: Path | None) -> CorrectedSpokes:
        """Read from the scan, and less an outer volume that other spokes gave."""
        store = _read(self.layout, settings, scratch)
        if self.outer_volume is not None:
            self.outer_volume.remove_from(store)
        return replace(self, store=store)

    def without_store(self) -> CorrectedSpokes:
        return replace(self, store=None)

    def held_out(self, settings: RunSettings, scratch: Path | None) -> CorrectedSpokes:
        """The readouts that were held out, with the corrections that the others gave."""
        layout, gating = self.layout, self.layout.gated.held_out
        assert gating is not None
        states = gating
        if layout.states.shape != gating.shape:
            states = replace(gating, respiratory_bin=nearest_states(layout.states), shape=layout.states.shape)
        layout = replace(layout, gated=replace(layout.gated, gating=gating, held_out=None), states=states)
        return CorrectedSpokes(layout, self.outer_volume, misfit=self.misfit).with_store(settings, scratch)


def correct_spokes(
    layout: ModelLayout, settings: RunSettings, scratch: Path | None, keep: bool
) -> CorrectedSpokes:
    """Fit the outer volume, if it is to be subtracted. ``keep`` asks for a store in any case."""
    if layout.outer_volume != "subtracted":
        return CorrectedSpokes(layout, None, _read(layout, settings, scratch) if keep else None)
    store = _read(layout, settings, scratch)
    outer_volume = fit_outer_volume(store, layout.states, layout.survey.wide, layout.grid)
    outer_volume.remove_from(store)
    return CorrectedSpokes(layout, outer_volume, store)


def _read(layout: ModelLayout, settings: RunSettings, scratch: Path | None) -> SpokeStore:
    rows_of, plan = layout.states.frames(), memory.plan_for_spokes(settings, scratch)
    frames = processes.frame_set(layout.states.shape, plan.storage, plan.workers)
    at_once = memory.samples_at_once(settings, layout.device), layout.device
    return SpokeStore(frames, lambda frame: layout.reader.read(rows_of[frame]), layout.example, *at_once)


class Sorting:
    """Which frames of ``layout.states`` each of the image's frames draws on.

    That is its own alone, but for soft gating, and for an image that has one respiratory state for several.
    """

    def __init__(self, layout: ModelLayout) -> None:
        shown, self._layout = layout.gated.used, layout
        self.shape, self.rows_of = shown.shape, layout.states.frames()
        self._shares = [shown._share_in(state) for state in range(shown.shape[1])]

    def parts(self, frame: int) -> list[int]:
        """At least one, which may be empty."""
        (phase, state), count = divmod(frame, self.shape[1]), self._layout.states.shape[1]
        of_phase = range(phase * count, (phase + 1) * count)
        return [each for each in of_phase if self._shares[state][self.rows_of[each]].any()] or [
            of_phase[state]
        ]

    def taken(self, frame: int, spokes: SpokeSet) -> SpokeSet:
        """A part's spokes as they count in a frame."""
        return spokes.weighted(self._shares[frame % self.shape[1]][spokes.rows])

    def counts(self) -> list[int]:
        """The readouts in each of the image's frames."""
        cardiac = self._layout.states.cardiac_bin
        counts = [np.bincount(cardiac[share > 0], minlength=self.shape[0]) for share in self._shares]
        return np.stack(counts, 1).ravel().tolist()
