"""The problem that a run solves."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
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
from recon.io.scan.grids import Grid
from recon.io.scan.raw import RawScan
from recon.io.scan.screening import Screening
from recon.jobs.digests import digest_of, digest_of_code, holds_users_code
from recon.jobs.folder import owned
from recon.jobs.identity import JobIdentity
from recon.jobs.ranks import from_the_leader
from recon.migrations import checkpoints
from recon.model import memory, stored
from recon.model.components import background_of, components_of
from recon.model.consistency import contradiction
from recon.model.prior import FEWEST_PHASES, Prior, estimate_priors, held_frames
from recon.model.record import changes_in, digest_of_changes, digests_of
from recon.model.region import View
from recon.model.signal_model import SignalModel, Solved, factors_of, stacked
from recon.model.start import first_image, fitted
from recon.model.terms import TrainedNetwork, Weighting
from recon.operators import LinearOperator
from recon.plain_data import plain_settings
from recon.runtime import machine
from recon.runtime.storage import Frames, Store
from recon.settings import RunSettings
from recon.solvers import Component, Measurements, Regularizer, Solution, Term, solve
from recon.solvers.checkpoint import Checkpoint
from recon.solvers.choice import make_solver
from recon.solvers.loop import Watch
from recon.solvers.problem.measurements import describe_shape, describe_terms, shapes_of
from recon.solvers.problem.penalties import Distance
from recon.solvers.problem.problem import precision_of
from recon.solvers.problem.terms import reweighted
from recon.solvers.problem.unknown import Start, X
from recon.versions import VERSIONS

_NOT_STORED = ("_budget", "_as_built", "_split", "_priors")


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise 1/2 |A x - b|^2 + the terms over x; the image is ``to_image(x)``.

    ``recon.build_model`` makes one. x is scaled so that the heart's blood is about 1. Where there is a region
    of interest, x covers only that region, and shows the heart at its end-expiratory position in every
    respiratory phase. Where cardiac motion is compensated, the heart in x also has one shape in every cardiac
    phase, and only ``to_image(x)`` beats.

    Gradients reach the terms, ``data.samples``, ``data.coil_maps`` and the tensors in ``data.motion``. The
    density weights, ``x0`` and the background are constants.

    Attributes
    ----------
    scan, settings
        The scan and the settings that it was built from. The scan is screened, and its bulk motion is
        corrected.
    regularizer
        The settings' regulariser, or the one that their ``weights_file`` gives for this scan.
    data
        A and b, as a solver takes them: ``data.operator`` and ``data.samples``. x has ``data.shape``, unless
        ``with_components`` has made it a dict.
    gridded
        (x, y, z) the time-averaged x.
    scale
        The factor from the units of x to those of the raw data.
    gating, coil_maps, roi, motion, readout_weights
        The estimates. Each can be passed to ``build_model`` again. ``roi`` is None where x covers the whole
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
    # Digests of the data as they were built, and the way to build them again with spokes held out.
    _as_built: dict[str, str] = field(default_factory=dict)
    _split: Callable[[RunSettings, float, int], tuple[Model, Model]] | None = None
    # Each component's prior image once it is made, and the state of its data.
    _priors: dict[str, Any] = field(default_factory=dict)
    # Of a scan with several echoes or encodings.
    _signal: SignalModel | None = None

    @property
    def screening(self) -> Screening:
        """What was left out of the scan, and why. It can be passed to ``build_model`` again."""
        return self.scan.screening or Screening()

    @property
    def grid(self) -> Grid:
        """Where x lies: its ``matrix``, and its ``offset`` in voxels from the middle of the header's grid."""
        return self._view.grid if self._view.region is None else self._view.region.grid

    @property
    def weighting(self) -> Weighting:
        """Adapts weights to the ``noise`` and the motion compensation: ``weighting.terms(regularizer)``."""
        return self._weighting

    @property
    def components(self) -> dict[str, Component]:
        """The parts of the image, each with its operator to what ``to_image`` gives.

        With a region of interest they are ``static``, ``motion`` and ``heart``, and otherwise just ``image``.
        The last of these is x, unless your own components replace it. ``background`` has the values of the
        others.
        """
        return components_of(self._view, self.data, self.terms(), self.scale, self.settings)

    @property
    def background(self) -> dict[str, Tensor]:
        """The components that were solved before x: the static detail and the coarse motion, or none."""
        return {name: each.to(self.data.device) for name, each in background_of(self._view).items()}

    @cached_property
    def x0(self) -> X:
        """The x that the solver starts from, as a whole. ``solve`` builds it frame by frame instead."""
        self._require_one_process("x0")
        with torch.no_grad():
            unknown = self.data._unknown()
            frames = unknown.frames.each(unknown.first_frames(self.start()))
            return unknown.x(unknown.flat(frames))

    def with_components(self, components: Mapping[str, Component]) -> Model:
        """The model whose x is a dict of these components. Their sum takes the place of this model's x."""
        if self._signal is not None:
            raise ReconError(
                f"This model's components are its {' and '.join(self._signal.names)}. For a signal model "
                "of your own, solve model.data.with_components(...)."
            )
        if taken := [name for name in ("static", "motion") if name in components and self.roi is not None]:
            raise ReconError(f"The background has a component {taken[0]!r} already. Choose another name.")
        return replace(self, data=self.data.with_components(components))

    def split(self, share: float = 0.2, seed: int = 0) -> tuple[Model, Model]:
        """Return a model without a random share of the spokes, and a model of those held-out spokes.

        The two have the same grid and scale. All estimates are made again without the held-out spokes, except
        the screening, the gating and those that were given. The second model's samples are weighted by their
        share of k-space, so |A x - b|^2 / |b|^2 there is the squared relative error of x, plus a constant for
        the noise.
        """
        if self._split is None:
            raise ReconError(
                "Only a model that build_model has returned can be split, as no other has the raw readouts. "
                "Build it again from its scan."
            )
        if changed := self._changed:
            raise ReconError(
                f"Splitting estimates the model again, and would lose your {' and '.join(changed)}. Split it "
                "first, and then change the parts."
            )
        train, held_out = self._split(self.settings, share, seed)
        if self.settings.weights_file:
            return train, held_out
        return replace(train, regularizer=self.regularizer), replace(held_out, regularizer=self.regularizer)

    def terms(self, regularizer: Regularizer | None = None) -> list[Term]:
        """A new list of the terms that a run solves with this regulariser, by default the model's own.

        Its weights, which may be ``Learnable``, are adapted to the noise and to the motion compensation, as
        ``RunSettings.weighting`` says. A term that is added to the list is taken as it is.

        In a region of interest, one term is the distance from the prior image. That image is made when it is
        first needed, and again once the data have changed. It costs about as much as three iterations.
        """
        if regularizer is not None and not isinstance(regularizer, Regularizer):
            raise ReconError(f"model.terms takes a Regularizer, not a {type(regularizer).__name__}.")
        return self._terms(regularizer, self._prior())

    @torch.no_grad()
    def start(self, checkpoint: Checkpoint | None = None) -> Tensor | Callable[[int], Tensor] | X:
        """``x0`` in a form for ``solve`` that does not hold all frames. It may run a coarse solve."""
        if "x0" in vars(self):
            return self.x0
        if self._signal is not None:
            firsts, count = self._prior() or self._static_frames(), self.data.frames.count
            return lambda frame: firsts[frame // count](frame % count)
        if self.data.components:
            plain = self.with_components({})
            return fitted(self.data, plain.data._unknown().first_frames(plain.start(checkpoint)))
        if self._first is None and self.settings.start.image == "coarse" and (priors := self._prior()):
            return priors[0]
        if self._network is not None:
            plain = replace(self, _network=None)
            return plain.solve(checkpoint=checkpoint and checkpoint.within("regularizer")).frames.__getitem__
        if self._first is not None:
            return self._first.__getitem__
        if self._view.region is not None and self.settings.start.image == "coarse":
            return partial(self._view.region.first, device=self.data.device)
        settings = replace(self.settings, regularizer=self.regularizer, weights_file=None)
        return first_image(self.data, self.gridded, settings, checkpoint)

    def solve(
        self,
        terms: Sequence[Term] | Regularizer | None = None,
        *,
        x0: Start = None,
        folder: str | Path | None = None,
        checkpoint: Checkpoint | None = None,
        watch: Watch | None = None,
    ) -> Solution:
        """Run the settings' solver outside autograd, within their memory budget.

        Parameters
        ----------
        terms, x0
            By default the model's own.
        folder
            A folder for checkpoints, from which the same call continues. ``save_run`` into that folder
            removes them. A checkpoint is used only if the scan, the settings, the estimates, your changes to
            the data, and the terms with their tensors and their code are the same.
        checkpoint, watch
            As for ``recon.solvers.solve``. A run has its own checkpoint, in place of a ``folder``.
        """
        terms = self.terms(terms) if terms is None or isinstance(terms, Regularizer) else list(terms)
        solver, data = make_solver(self.settings.solver, terms), self.data
        with ExitStack() as stack:
            if folder is not None and (share := self.settings.output.checkpoint_share):
                place = from_the_leader(lambda: self._workspace(stack, Path(folder), terms, x0))
                checkpoint = Checkpoint(place, share)
            first = self.start(checkpoint) if x0 is None else x0
            memory.plan_for_terms(data, self._budget, terms, solver._is_mixed_for(data))
            if checkpoint and self._view.region:
                checkpoint.migrations = checkpoints.migrations_into(self._view.region, data.frames)
            progress = self.settings.output.progress and data.frames.leads
            solution = solve(solver, data, first, progress=progress, checkpoint=checkpoint, watch=watch)
        machine.return_freed_memory()
        return solution

    def to_image(self, x: X | Solution) -> Tensor:
        """The complex (cardiac, respiratory, x, y, z) image in the units of the raw data.

        A run writes its magnitude. Each frame is deformed by its motion, put into the background, cropped to
        the header's grid, and corrected for the bias field. All of that is differentiable.
        """
        if isinstance(x, Solution):
            self._require_one_process("to_image of a solution")
            x = x.image if self._signal is None else x.x
        x = self._checked(x)
        frames = [self.frame_to_image(frame, each) for frame, each in enumerate(x.flatten(0, 1).unbind())]
        return torch.stack(frames).unflatten(0, x.shape[:2]).to(x.device)

    def to_maps(self, x: X | Solution) -> dict[str, Tensor]:
        """The differentiable maps that a run writes besides its image, as (cardiac, respiratory, x, y, z).

        Echoes give ``water``, ``fat``, ``fat_fraction`` and the ``field`` in Hz. Velocity encodings give the
        ``velocity`` in cm/s, with R, A and S on an axis before x. A scan of one contrast gives none.
        """
        if self._signal is None:
            return {}
        self._require_one_process("to_maps")
        parts = [
            each.flatten(0, 1).unbind() for each in self._parts_of(x.x if isinstance(x, Solution) else x)
        ]
        maps = self._signal.maps(self._solved(parts))
        return {name: stacked(each, self.data.frames.shape) for name, each in maps.items()}

    def frame_to_image(self, frame: int, values: Tensor) -> Tensor:
        """One frame of ``to_image``, from that frame of a solution, which may be in CPU memory."""
        return self._view.shown(frame, values, self._warp(frame)) * self.scale

    @torch.no_grad()
    def from_image(self, image: Tensor | np.ndarray, near: Tensor | None = None) -> Tensor:
        """An x whose image is close to this one, as far as x covers it: a start for a solve.

        The image is (cardiac, respiratory, x, y, z), or (x, y, z) for all frames, in the units of the raw
        data. A magnitude image takes its phase from the x given as ``near``, by default from ``x0``.
        """
        if self.data.components:
            raise ReconError("from_image gives no components. Give build_model the image as first_image.")
        frame_of, count = self._frames_of(torch.as_tensor(image)), self.data.frames.count
        nearby = [None] * count if near is None else self._checked(near).flatten(0, 1).unbind()
        frames = [self._frame_from(frame, frame_of(frame), each) for frame, each in enumerate(nearby)]
        return torch.stack(frames).view(self.data.shape)

    def describe(self) -> dict[str, Any]:
        """The objective with its weights as used, and the corrections: ``run.json["model"]``.

        The ``precision`` is that of ``solve``. A solver that autograd records is never in mixed precision.
        """
        data, weighting, changed = self.data, self._weighting, self._changed
        factor, in_time = weighting.factors
        corrections = deepcopy(self._notes["corrections"])
        for entry in (corrections[name] for name in ("motion", "cardiac_motion") if "motion" in changed):
            entry["note"] += " The model's motion was then changed in Python."
        terms, x0 = self._terms_in_outline(), self.settings.start.image if self._first is None else "given"
        x0 = "prior" if x0 == "coarse" and self._has_prior else x0
        refined = self._network and x0 != "prior"
        parts = components_of(self._view, data, terms, self.scale, self.settings)
        return {
            "objective": "1/2 |A x - b|^2 + the sum of weight * penalty(operator x) over the terms",
            "forward_model": data.expression(),
            "precision": precision_of(data, make_solver(self.settings.solver, [])._is_mixed_for(data)),
            "shape": list(data.shape),
            "components": {name: list(each.shape) for name, each in {**parts, **data.components}.items()},
            "scale": float(f"{self.scale:.5g}"),
            "terms": describe_terms(data, terms),
            "weighting": {
                "noise": weighting.noise,
                "aligned_states": weighting.aligned_states,
                "aligned_phases": weighting.aligned_phases,
                "factor": factor,
                "temporal_factor": in_time,
            },
            "background": None if self.roi is None else plain_settings(self.settings.background)[0],
            "roi": self.roi and [[int(each.start), int(each.stop)] for each in self.roi.voxels],
            "x0": x0,
            **({"x0_refined_by": "a solve without the last term"} if refined else {}),
            "tolerance_share": round(data.tolerance_share, 4),
            "given": list(self._given),
            "changed": changed,
            "corrections": corrections,
        }

    def save(self, path: str | Path) -> None:
        """Write a file for ``recon.load_model``. It holds no raw readouts and no pickle."""
        path, parts = Path(path).expanduser(), self._parts()
        if path.exists() and not stored.is_tree(path):
            raise ReconError(f"{path} exists, and is not a model file. Choose another name, or remove it.")
        if own := list(parts["data"]["own"]):
            raise ReconError(
                f"A model's file holds no code, so it cannot hold your {' and '.join(own)}. Save the model "
                "without those parts, and save their state_dict with torch.save."
            )
        settings, left_out = plain_settings(self.settings)
        if left_out:
            raise ReconError(
                f"A model's file cannot hold {left_out[0]}, which is not a plain value. Build the model "
                "without it, and give it to model.terms."
            )
        parts |= {"settings": settings, "regularizer": plain_settings(self.regularizer)[0]}
        stored.write_tree(path, parts | {"config_version": VERSIONS["config"]}, stored.CLASSES)

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self._parts()
        stores = parts["data"]["stores"]
        stores |= {
            name: [store.on_host(frame).detach().contiguous() for frame in store]
            for name, store in stores.items()
        }
        parts["_first"] = self._first and [self._first.on_host(frame) for frame in self._first]
        return restored, (parts,)

    def __repr__(self) -> str:
        applied = [name for name, entry in self._notes["corrections"].items() if entry["applied"]]
        where = "the whole grid" if self.roi is None else "the region of interest"
        corrections = ", ".join(applied) or "none"
        parts = f", as the sum of {', '.join(self.data.components)}," if self.data.components else ""
        return f"Model({describe_shape(self.data.shape)}{parts} on {where}; corrections: {corrections})"

    @property
    def _changed(self) -> list[str]:
        """The parts of the data that are no longer as they were built."""
        return changes_in(self.data, self._as_built)

    @property
    def _has_prior(self) -> bool:
        in_region = self._view.region is not None and self.data._sampling is not None
        wanted = self._weighting.settings.prior > 0 and (self._signal is not None or not self.data.components)
        return in_region and wanted and self.data.frames.shape[0] >= FEWEST_PHASES

    @torch.no_grad()
    def _prior(self) -> list[Prior] | None:
        """Each component's, from the data as they are now."""
        if not self._has_prior:
            return None
        if self._priors.get("of") != (state := _state_of(data := self.data)):
            assert self.roi is not None and self._view.region is not None
            memory.plan_for_terms(data, self._budget, self._terms_in_outline(), False)
            heart = None if self.roi.heart is None else self.roi.heart.mask(self.grid, whole=True)
            # The region's own static images are the first component's.
            statics = self._statics[:, None].repeat(1, data.frames.shape[1], 1, 1, 1)
            statics[0] += self._view.region.breathing().to(data.device)
            priors = estimate_priors(data, statics, heart, self._signal, bool(self._changed))
            self._priors.update(image=priors, of=state)
            machine.return_freed_memory()
        return self._priors["image"]

    def _terms(
        self, regularizer: Regularizer | None, priors: Sequence[Callable[[int], Tensor]] | None
    ) -> list[Term]:
        learned = [self._network.term()] if regularizer is None and self._network else []
        if regularizer is None and self._weight_maps is not None:
            pairs = zip(self.regularizer.weights(), self._weight_maps.to(self.data.device), strict=True)
            regularizer = reweighted(self.regularizer, *(weight * factor for weight, factor in pairs))
        distances = None
        if priors is not None:
            shapes = zip(shapes_of(self.data).items(), priors, strict=True)
            held = held_frames(self._signal, *self.data.frames.shape)
            distances = {name: Distance(prior, shape, held) for (name, shape), prior in shapes}
        return self._weighting.terms(regularizer or self.regularizer, distances) + learned

    def _terms_in_outline(self) -> list[Term]:
        """To describe or to plan for, without making the prior image."""
        return self._terms(None, self._static_frames() if self._has_prior else None)

    @property
    def _statics(self) -> Tensor:
        """Each component's time average."""
        return self.gridded[None] if self._signal is None else self._signal.static.to(self.data.device)

    def _static_frames(self) -> list[Callable[[int], Tensor]]:
        return [each.expand(self.data.frames.count, *each.shape).__getitem__ for each in self._statics]

    def _solved(self, components: Sequence[Frames]) -> Solved:
        return Solved(components, self.data.frames.shape, self.data.motion, self._view, self.scale)

    def _parts_of(self, x: X) -> list[Tensor]:
        """Of a model with contrasts: its components."""
        shapes = shapes_of(self.data)
        if not isinstance(x, Mapping) or {name: each.shape for name, each in x.items()} != shapes:
            raise ReconError(
                f"This model's x is a dict of tensors of the shapes {shapes}, as a solver returns it."
            )
        return [x[name] for name in self.data.components]

    def _warp(self, frame: int) -> LinearOperator:
        return self.data.motion(*divmod(frame, self.data.frames.shape[1]))

    @property
    def _used(self) -> Gating:
        """The gating, less the readouts that count for nothing."""
        return self.gating.without(np.flatnonzero(self.readout_weights == 0))

    def _workspace(self, stack: ExitStack, folder: Path, terms: list[Term], x0: Start) -> Path:
        out = stack.enter_context(owned(folder, "run"))
        # A digest would know a dict or a function only by its name.
        first = x0 if x0 is None or isinstance(x0, Tensor) else digest_of_code(x0)
        starts = [first, self._first and [self._given.get("first_image"), self.settings.start.image_file]]
        # The prior image follows from the rest, but its rounding errors depend on the machine. So the terms
        # whose place it takes stand for it.
        sharing, usual = self._weighting.sharing(), self._weighting.settings.prior
        terms = [
            one
            for each in terms
            for one in (sharing if isinstance(each.penalty, Distance) and each.weight is usual else [each])
        ]
        inputs = {
            "the scan": self._digest(),
            "the estimates": digest_of([self._given, starts]),
            "the terms": digest_of_code([terms, make_solver(self.settings.solver, terms).__class__]),
        }
        if changed := self._changed:
            inputs["the changes to the data"] = digest_of_changes(self.data, changed)
        begun = None
        if checkpoints.has_unlabelled(out.path) and not changed and not holds_users_code(terms):
            facts = self.settings, self.scan, self._digest(), self._given, terms, starts
            begun = checkpoints.begun_solve(out.path, *facts)
        return stack.enter_context(out.workspace(JobIdentity.of(self.settings, list(inputs.items())), begun))

    def _checked(self, x: X) -> Tensor:
        """On the grid of the data: x itself, the sum of its components, or with contrasts the first."""
        if self._signal is not None:
            return self._parts_of(x)[0]
        if isinstance(x, Mapping) and not self.data.components:
            raise ReconError(
                f"This model has no components {list(x)}. Is that the x of model.with_components?"
            )
        x = self.data.to_image(x) if isinstance(x, Mapping) else torch.as_tensor(x)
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

    def _frame_from(self, frame: int, image: Tensor, near: Tensor | None = None) -> Tensor:
        if not image.isfinite().all():
            raise ReconError("The first image holds NaN or infinity.")
        image = (image.cpu() / self.scale).to(torch.complex64 if image.is_complex() else torch.float32)
        if near is None:
            region = self._view.region
            near = self.gridded if region is None else region.first(frame, self.data.device)
        return self._view.matched(frame, near, image, self._warp(frame))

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
        parts = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in _NOT_STORED}
        data = self.data
        if self._signal is not None:
            parts["_signal"], data = replace(self._signal, factors=factors_of(data)), data.with_components({})
        return parts | {
            "changed": self._changed,
            "prior": self._priors["image"] if self._priors.get("of") == _state_of(self.data) else None,
            "scan": stored.without_readouts(self.scan),
            "data": stored.parts_of(data, self._budget.size),
            "_of_readouts": self._of_readouts
            | {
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


def _state_of(data: Measurements) -> list[Any]:
    """Equal for as long as these very data stay as they are."""
    return [data.frame_samples, digests_of(data)]


def restored(parts: dict[str, Any]) -> Model:
    """From what a file or a copy holds."""
    data, budget = stored.measurements_from(parts["data"], parts["settings"])
    first = None
    if parts["_first"] is not None:
        first = data.frames.new_store()
        for frame in data.frames.owned:
            first[frame] = parts["_first"][frame]
    changed, priors = parts.pop("changed"), {}
    if signal := parts.get("_signal"):
        data = data.with_components(signal.components(data.frames.shape))
    if kept := parts.pop("prior", None):
        on_device = [Prior(each.courses.to(data.device), each.images.to(data.device)) for each in kept]
        priors = {"image": on_device, "of": _state_of(data)}
    parts = parts | {
        "_as_built": digests_of(data) | dict.fromkeys(changed, ""),
        "data": data,
        "gridded": parts["gridded"].to(data.device),
        "_budget": budget,
        "_first": first,
        "_priors": priors,
    }
    return Model(**parts)
