"""A finished reconstruction."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.gating import Gating
from recon.io.scan.grids import Grid
from recon.io.scan.raw import RawScan
from recon.jobs.ranks import from_the_leader
from recon.model.consistency import check_fit
from recon.model.model import Model
from recon.model.region import View
from recon.model.signal_model import Map, stacked
from recon.plain_data import plain_settings
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Computed
from recon.runtime.vectors import dot
from recon.solvers import Solution


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The result of ``run``, ``reconstruct`` and ``save_run``.

    Attributes
    ----------
    gating
        The gating, without the readouts that were left out.
    solution
        The frames on the header's grid and the solver's history, in the scaled problem.
    coil_maps
        (virtual coils, x, y, z) on the header's grid; None for one uniform coil.
    scale
        The factor from those frames to the image in the units of the raw data.
    facts
        How it was computed, as ``run.json`` has it.
    """

    scan: RawScan
    gating: Gating
    solution: Solution
    coil_maps: Tensor | None
    scale: float
    facts: dict[str, Any]
    # How many frames may be put together at once.
    _workers: int = 1
    # Of a scan with several contrasts: what ``Model.to_maps`` gives, frame by frame.
    _maps: dict[str, Map] = field(default_factory=dict)

    @staticmethod
    def of(model: Model, solution: Solution) -> Reconstruction:
        """Assemble the result of a solve. Every rank must call it, and the leading rank gets all frames."""
        data, view, header = model.data, model._view, Grid.of(model.scan.geometry.matrix)
        described = model.describe()
        own_terms = solution.terms == described["terms"]
        changed = described["changed"]
        facts = {
            "solver": solution.settings and solution.settings.label,
            "solver_settings": solution.settings and plain_settings(solution.settings)[0],
            "tolerance": solution._rule and solution._rule.tolerance,
            "calm_iterations": solution._rule and solution._rule.iterations,
            "regularizer": plain_settings(model.regularizer)[0] if own_terms else None,
            "model": described | {"terms": solution.terms, "precision": solution.precision},
            "not_in_config": list(
                dict.fromkeys([*model._given, *changed, *([] if own_terms else ["terms"])])
            ),
            "nufft_backend": data.backend,
            "nufft_tolerance": data.tolerance,
            "learned_weights": own_terms and bool(model.settings.weights_file),
            "toeplitz": data.toeplitz,
            "virtual_coils": 1 if data.coil_maps is None else len(data.coil_maps),
            "device": str(data.device),
            "world_size": data.frames.processes,
            "solved_matrix": list(data.matrix),
        }
        scan, given_maps = (
            model.scan,
            "coil_maps" in [*model._given, *changed] or model._of_readouts["has_maps"],
        )
        facts["scan"] = {
            "readouts": scan.readouts,
            "readouts_used": int((model._used.cardiac_bin >= 0).sum()),
            "channels": scan.coils,
            "matrix": list(scan.geometry.matrix),
            "voxel_mm": scan.geometry.voxel_mm.tolist(),
            "whitened": model._of_readouts["whitened"],
            "coil_maps": None if data.coil_maps is None else "given" if given_maps else "estimated",
        }
        energy = _energy(view, data.frames.count)
        fit = check_fit(
            data, solution.frames, model._contradiction, energy, given_maps, model._faults_left_in
        )
        facts |= {"alarms": fit.pop("alarms"), "fit": fit} | model._notes
        facts["corrections"] = described["corrections"]
        parts = [store for store, _ in solution._components.values()] if model._signal else [solution.frames]
        for store in parts:
            data.frames.gather(store)
        solved, maps = parts[0], {}
        if signal := model._signal:
            whole_x = model._solved(parts)
            facts["contrasts"] = from_the_leader(torch.no_grad()(lambda: signal.reviewed(whole_x)))
            maps = {name: torch.no_grad()(each) for name, each in signal.maps(whole_x).items()}
        motion, states = data.motion, data.frames.shape[1]

        @torch.no_grad()
        def shown(frame: int) -> Tensor:
            """It keeps neither the model nor its samples alive."""
            return view.shown(frame, solved[frame], motion(*divmod(frame, states)))

        whole = Computed(data.frames.storage, list(solved), shown, header.matrix)
        solution = replace(solution, frames=whole, shape=(*data.frames.shape, *header.matrix))
        coil_maps = None if data.coil_maps is None else model.coil_maps.on(header).detach()
        return Reconstruction(
            model.scan, model._used, solution, coil_maps, model.scale, facts, data.frames.workers, maps
        )

    def __repr__(self) -> str:
        return f"Reconstruction({self.solution!r})"

    @property
    def image(self) -> Tensor:
        """The complex (cardiac, respiratory, x, y, z) image."""
        return self.solution.image * self.scale

    @property
    def maps(self) -> dict[str, Tensor]:
        """The maps of a scan with several echoes or encodings, as ``Model.to_maps`` gives them."""
        return {name: stacked(each, self.gating.shape) for name, each in self._maps.items()}

    def _magnitudes(self) -> Iterator[np.ndarray]:
        """Of all frames, in the order and the layout of a NIfTI file."""

        def magnitude(place: tuple[int, ...]) -> np.ndarray:
            frame = self.frame(*place[::-1])
            values = np.empty(frame.shape, frame.real.dtype, "F")
            for y in range(frame.shape[1]):  # a plane is transposed in cache
                values[:, y] = abs(frame[:, y])
            return values

        shape = self.gating.shape
        return FrameSet(shape, workers=self._workers).in_turn(magnitude, np.ndindex(shape[::-1]))

    def frame(self, cardiac: int, respiratory: int) -> np.ndarray:
        """One complex (x, y, z) frame."""
        return (
            self.solution.frames.on_host(cardiac * self.gating.shape[1] + respiratory) * self.scale
        ).numpy()


def _energy(view: View, frames: int) -> float | None:
    """Of the weighted samples before the background was taken out of them."""
    if view.region is None:
        return None
    static = view.region.background.static
    return frames * sum(float(dot(each, each)) for each in static) / len(static)
