"""The problem that a run solves."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.calibration.coil_maps import CoilMaps
from recon.calibration.motion.result import Motion
from recon.calibration.roi import RegionOfInterest
from recon.errors import ReconError
from recon.gating import Gating
from recon.gating.screening.judging import faults_left_in
from recon.io.scan.raw import RawScan
from recon.io.scan.screening import Screening
from recon.jobs.digests import digest_of, digest_of_code, holds_users_code
from recon.jobs.folder import owned
from recon.jobs.identity import JobIdentity
from recon.jobs.ranks import from_the_leader
from recon.migrations import checkpoints
from recon.migrations.settings import migrate_config
from recon.model import memory, stored
from recon.model.consistency import contradiction
from recon.model.networks import no_larger_than
from recon.model.region import View
from recon.model.start import first_image
from recon.model.terms import TrainedNetwork, Weighting
from recon.plain_data import plain_settings, settings_from
from recon.runtime import machine
from recon.runtime.storage import Store
from recon.settings import RunSettings
from recon.solvers import Measurements, Regularizer, Solution, Term, solve
from recon.solvers.checkpoint import Checkpoint
from recon.solvers.choice import make_solver
from recon.solvers.problem.measurements import describe_shape
from recon.solvers.problem.problem import Start
from recon.solvers.problem.terms import reweighted
from recon.versions import VERSIONS

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise 1/2 |A x - b|^2 + the terms over x; the image is ``to_image(x)``.

    ``recon.build_model`` makes one. x is scaled so that the heart's blood is about 1. Where there is a region
    of interest, x covers only that, and shows the heart at end-expiration's place in every respiratory state.
    Where the beat is compensated, it also has one shape in every cardiac phase, and ``to_image(x)`` beats.

    Gradients reach the terms, ``data.coil_maps``, and the displacements of ``data.warps`` and
    ``data.cardiac_warp``. The samples, their weights, ``x0`` and the background are constants.

    Attributes
    ----------
    scan, settings
        What it was built from. The scan is screened, and has its bulk motion undone.
    regularizer
        That of the settings, or what their ``weights_file`` gives for this scan.
    data
        A and b, as a solver takes them. ``data.operator`` is A, and ``data.shape`` the shape of x.
    gridded
        (x, y, z) the time-averaged x.
    scale
        From the units of x to those of the raw data.
    gating, coil_maps, roi, motion, readout_weights
        The estimates, each of which ``build_model`` takes back. ``roi`` is None where x covers the whole
        grid.
    """

    scan: RawScan
    settings: RunSettings
    regularizer: Regularizer
    data: Measurements
    gridded: Tensor
    scale: float
    gating: Gating
    coil_maps: CoilMaps
    roi: RegionOfInterest | None
    motion: Motion
    readout_weights: np.ndarray
    _view: View
    _weighting: Weighting
    _budget: memory.Budget
    # The entries of run.json for the heart and the corrections, and a digest of each estimate that was given.
    _notes: dict[str, Any]
    _given: dict[str, str]
    # The user's first image, and (3, x, y, z) learned factors on the regulariser's weights.
    _first: Store | None = None
    _weight_maps: Tensor | None = None
    # What building it logged and took, and what a stored model remembers of the raw readouts.
    _warnings: tuple[str, ...] = ()
    _seconds: dict[str, float] = field(default_factory=dict)
    _of_readouts: dict[str, Any] = field(default_factory=dict)
    # Its term is added to the regulariser's, whose solution is then the first image.
    _network: TrainedNetwork | None = None

    @property
    def screening(self) -> Screening:
        """What was left out of the scan, and why. ``build_model`` takes it back."""
        return self.scan.screening or Screening()

    @cached_property
    def x0(self) -> Tensor:
        """The first image, of ``data.shape``. ``solve`` makes its frames one by one, and does not need it."""
        self._require_one_process("x0")
        with torch.no_grad():
            first = self._start(None)
            if isinstance(first, Tensor):
                return first.expand(self.data.shape).clone()
            frame = first or self.data.fit(False).back_projection()
            return torch.stack(self.data.frames.each(frame)).view(self.data.shape).to(self.data.device)

    def terms(self, regularizer: Regularizer | None = None) -> list[Term]:
        """A new list of the terms that a run with this regulariser solves, by default with the model's own.

        Its weights, which may be ``Learnable``, are adapted to the noise and to aligned respiratory states,
        as ``RunSettings.weighting`` says. A term that is added to the list is taken as it is.
        """
        if regularizer is not None and not isinstance(regularizer, Regularizer):
            raise ReconError(f"model.terms takes a Regularizer, not a {type(regularizer).__name__}.")
        if regularizer is None and self._weight_maps is not None:
            pairs = zip(self.regularizer.weights(), self._weight_maps.to(self.data.device), strict=True)
            regularizer = reweighted(self.regularizer, *(weight * factor for weight, factor in pairs))
        learned = [self._network.term()] if regularizer is None and self._network else []
        return self._weighting.terms(regularizer or self.regularizer) + learned

    def solve(
        self,
        terms: Sequence[Term] | None = None,
        *,
        x0: Tensor | None = None,
        folder: str | Path | None = None,
    ) -> Solution:
        """Run the settings' solver outside autograd, within their memory budget.

        Parameters
        ----------
        terms, x0
            By default the model's own.
        folder
            Where checkpoints go, from which the same call continues. ``save_run`` into that folder removes
            them. They are told apart by the scan, the settings, the estimates, and the terms with their
            tensors and their code.
        """
        terms = self.terms(terms) if terms is None or isinstance(terms, Regularizer) else list(terms)
        with ExitStack() as stack:
            checkpoint = None
            if folder is not None and (share := self.settings.output.checkpoint_share):
                place = from_the_leader(lambda: self._workspace(stack, Path(folder), terms, x0))
                checkpoint = Checkpoint(place, share)
            return self._solve(terms, self._start(checkpoint) if x0 is None else x0, checkpoint)

    def to_image(self, x: Tensor | Solution) -> Tensor:
        """The complex (cardiac, respiratory, x, y, z) image in the units of the raw data.

        A run writes its modulus. Each frame is deformed into its own shape, put into the background,
        cropped to the header's grid, and evened out. Autograd follows all of that.
        """
        if isinstance(x, Solution):
            self._require_one_process("to_image of a solution")
        x = self._checked(x.image if isinstance(x, Solution) else x)
        solved, warp_of = x.flatten(0, 1).unbind(), self.data._warp_of
        frames = [self._view.shown(frame, each, warp_of(frame)) for frame, each in enumerate(solved)]
        return (torch.stack(frames).unflatten(0, x.shape[:2]) * self.scale).to(x.device)

    @torch.no_grad()
    def from_image(self, image: Tensor | np.ndarray) -> Tensor:
        """An x whose image is close to this one, as far as x covers it: a start for a solve.

        The image is (cardiac, respiratory, x, y, z), or (x, y, z) for all frames, in the units of the raw
        data. A magnitude gets the phase of the model's own first image.
        """
        frame_of = self._frames_of(torch.as_tensor(image))
        frames = [self._frame_from(frame, frame_of(frame)) for frame in range(self.data.frames.count)]
        return torch.stack(frames).view(self.data.shape)

    def describe(self) -> dict[str, Any]:
        """The objective with its weights as used, and the corrections: ``run.json["model"]``."""
        data, weighting = self.data, self._weighting
        factor, in_time = weighting.factors(self.regularizer)
        warped = " @ Warp" if data._deforms else ""
        coils = "UniformCoil" if data.coil_maps is None else "CoilSensing"
        return {
            "objective": "1/2 |A x - b|^2 + the sum of weight * penalty(operator x) over the terms",
            "forward_model": f"DensityWeighting @ NUFFT @ {coils}{warped}",
            "shape": list(data.shape),
            "scale": float(f"{self.scale:.5g}"),
            "terms": [term.describe() for term in self.terms()],
            "weighting": {
                "noise": weighting.noise,
                "aligned_states": weighting.aligned_states,
                "aligned_phases": weighting.aligned_phases,
                "factor": factor,
                "temporal_factor": in_time,
            },
            "background": None if self.roi is None else plain_settings(self.settings.background)[0],
            "roi": self.roi and [[int(each.start), int(each.stop)] for each in self.roi.voxels],
            "x0": self.settings.start.image if self._first is None else "given",
            **({"x0_refined_by": "a solve without the last term"} if self._network else {}),
            "tolerance_share": round(data.tolerance_share, 4),
            "given": list(self._given),
            "corrections": deepcopy(self._notes["corrections"]),
        }

    def save(self, path: str | Path) -> None:
        """Write a file for ``recon.load_model``. It holds no raw readouts and no pickle."""
        path, parts = Path(path).expanduser(), self._parts()
        if path.exists() and not stored.is_tree(path):
            raise ReconError(f"{path} exists, and is no model. Choose another name, or remove it.")
        settings, left_out = plain_settings(self.settings)
        if left_out:
            raise ReconError(
                f"A model's file cannot hold {left_out[0]}, which is no plain value. Build the model without "
                "it, and give it to model.terms."
            )
        parts |= {"settings": settings, "regularizer": plain_settings(self.regularizer)[0]}
        stored.write_tree(path, parts | {"config_version": VERSIONS["config"]}, stored.CLASSES)

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self._parts()
        stores = parts["data"]["stores"]
        stores |= {name: [store.on_host(frame) for frame in store] for name, store in stores.items()}
        parts["_first"] = self._first and [self._first.on_host(frame) for frame in self._first]
        return _restored, (parts,)

    def __repr__(self) -> str:
        applied = [name for name, entry in self._notes["corrections"].items() if entry["applied"]]
        where = "the whole grid" if self.roi is None else "the region of interest"
        corrections = ", ".join(applied) or "none"
        return f"Model({describe_shape(self.data.shape)} on {where}; corrections: {corrections})"

    @property
    def _used(self) -> Gating:
        """The gating, less the readouts that count for nothing."""
        return self.gating.without(np.flatnonzero(self.readout_weights == 0))

    def _workspace(self, stack: ExitStack, folder: Path, terms: list[Term], x0: Tensor | None) -> Path:
        out = stack.enter_context(owned(folder, "run"))
        starts = [x0, self._first and [self._given.get("first_image"), self.settings.start.image_file]]
        inputs = {
            "the scan": self._digest(),
            "the estimates": digest_of([self._given, starts]),
            "the terms": digest_of_code([terms, make_solver(self.settings.solver, terms).__class__]),
        }
        begun = None
        if checkpoints.has_unlabelled(out.path) and not holds_users_code(terms):
            facts = self.settings, self.scan, self._digest(), self._given, terms, starts
            begun = checkpoints.begun_solve(out.path, *facts)
        return stack.enter_context(out.workspace(JobIdentity.of(self.settings, list(inputs.items())), begun))

    def _start(self, checkpoint: Checkpoint | None) -> Start:
        if "x0" in vars(self):
            return self.x0
        if self._network is not None:
            plain = replace(self, _network=None)
            inner = checkpoint and Checkpoint(checkpoint.folder / "regularizer", checkpoint.share)
            return plain._solve(plain.terms(), plain._start(inner), inner).frames.__getitem__
        if self._first is not None:
            return self._first.__getitem__
        if self._view.region is not None and self.settings.start.image == "coarse":
            return partial(self._view.region.first, device=self.data.device)
        settings = replace(self.settings, regularizer=self.regularizer, weights_file=None)
        return first_image(self.data, self.gridded, settings, checkpoint)

    def _solve(self, terms: list[Term], first: Start, checkpoint: Checkpoint | None) -> Solution:
        solver = make_solver(self.settings.solver, terms)
        memory.plan_for_terms(self.data, self._budget, terms)
        if checkpoint and self._view.region:
            checkpoint.migrations = checkpoints.migrations_into(self._view.region, self.data.frames)
        progress = self.settings.output.progress and self.data.frames.leads
        solution = solve(solver, self.data, first, progress=progress, checkpoint=checkpoint)
        machine.return_freed_memory()
        return solution

    def _checked(self, x: Tensor) -> Tensor:
        x = torch.as_tensor(x)
        if x.shape != self.data.shape:
            raise ReconError(
                f"This model's x has the shape {self.data.shape}, not {tuple(x.shape)}. Give what a solver "
                "returns; model.from_image turns an image into that."
            )
        return x if x.is_complex() else x.to(torch.promote_types(x.dtype, torch.complex64))

    def _frames_of(self, image: Tensor) -> Callable[[int], Tensor]:
        matrix, frames = self.scan.geometry.matrix, self.data.frames.shape
        if image.shape not in (matrix, (*frames, *matrix)):
            raise ReconError(
                f"An image of this scan has the shape {(*frames, *matrix)} or {matrix}, not "
                f"{tuple(image.shape)}."
            )
        return lambda frame: image if image.ndim == 3 else image[divmod(frame, frames[1])]

    def _frame_from(self, frame: int, image: Tensor) -> Tensor:
        if not image.isfinite().all():
            raise ReconError("The first image holds NaN or infinity.")
        image = (image.cpu() / self.scale).to(torch.complex64 if image.is_complex() else torch.float32)
        region = self._view.region
        near = self.gridded if region is None else region.first(frame, self.data.device)
        return self._view.matched(frame, near, image, self.data._warp_of(frame))

    def _energy(self) -> float | None:
        """Of the weighted samples before the background was taken out of them."""
        if self._view.region is None:
            return None
        static = self._view.region.background.static
        return (
            math.prod(self.data.frames.shape) * sum(float(each.norm()) ** 2 for each in static) / len(static)
        )

    def _digest(self) -> str:
        if "digest" not in self._of_readouts:
            self._of_readouts["digest"] = digest_of(self.scan)
        return self._of_readouts["digest"]

    def _contradiction(self) -> float:
        if "contradiction" not in self._of_readouts:
            self._of_readouts["contradiction"] = contradiction(self.scan, self._used)
        return self._of_readouts["contradiction"]

    def _faults_left_in(self) -> list[str]:
        """What the screening would have left out, where the user has switched off or replaced it."""
        corrections = self.settings.corrections
        if corrections.screening and corrections.spikes and "screening" not in self._given:
            return []
        if "faults" not in self._of_readouts:
            self._of_readouts["faults"] = faults_left_in(self.scan)
        return self._of_readouts["faults"]

    def _parts(self) -> dict[str, Any]:
        self._require_one_process("Storing a model")
        parts = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "_budget"}
        return parts | {
            "scan": stored.without_readouts(self.scan),
            "data": stored.parts_of(self.data, self._budget.size),
            "_of_readouts": {
                "digest": self._digest(),
                "contradiction": self._contradiction(),
                "faults": self._faults_left_in(),
            },
        }

    def _require_one_process(self, what: str) -> None:
        if self.data.frames.processes > 1:
            raise ReconError(
                f"{what} needs all frames, and each rank has only its own. Use model.solve and save_run."
            )


def load_model(path: str | Path, device: str | None = None, memory_gb: float | None = None) -> Model:
    """Open what ``Model.save`` wrote. A ``_target_`` in its settings is imported, as in a configuration.

    Parameters
    ----------
    device, memory_gb
        In place of those in its settings.
    """
    parts = stored.read_tree(path, stored.CLASSES)
    changes = {
        key: value for key, value in (("device", device), ("memory_gb", memory_gb)) if value is not None
    }
    try:
        values = migrate_config(parts["settings"], parts.pop("config_version")) | changes
        parts["settings"] = settings_from(
            RunSettings, {f.name: values[f.name] for f in fields(RunSettings) if f.name in values}
        )
        parts["regularizer"] = settings_from(RunSettings, {"regularizer": parts["regularizer"]}).regularizer
        if network := parts["_network"]:
            with no_larger_than(network.parameters):
                network.term()
        return _restored(parts)
    except ReconError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ReconError(f"{path} is damaged ({error!r}). Build the model again.") from error


def _restored(parts: dict[str, Any]) -> Model:
    data, budget = stored.measurements_from(parts["data"], parts["settings"])
    first = None
    if parts["_first"] is not None:
        first = data.frames.new_store()
        for frame in data.frames.owned:
            first[frame] = parts["_first"][frame]
    parts = parts | {
        "data": data,
        "gridded": parts["gridded"].to(data.device),
        "_budget": budget,
        "_first": first,
    }
    return Model(**parts)
