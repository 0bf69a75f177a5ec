"""A solver's state on disk, one file per frame, so that any number of processes can read it back."""

import json
import logging
import os
import shutil
import time
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from recon.atomic import replace_text
from recon.errors import ReconError
from recon.runtime.storage import Halved, Store
from recon.runtime.vectors import dot
from recon.solvers.method import Iteration, Method
from recon.solvers.problem.problem import Problem
from recon.solvers.problem.state import State
from recon.solvers.problem.unknown import Start
from recon.versions import VERSIONS, readable_version

log = logging.getLogger(__name__)

_MANIFEST = "manifest.json"
_SCALARS = ("misfit", "objective", "change")
# Assumed until a write has been timed.
_BYTES_PER_SECOND, _SHORTEST_WRITE_S = 5e8, 0.05
# How far a residual that is kept by recurrence may lie from the true one, relative to it or to the image.
_DRIFT = 3e-3
# Of a larger state, only the image is kept, in 16 bits. An iteration or two make up for the rest.
_LARGEST_WHOLE_BYTES, _LEVELS = 1e9, 32767


class Checkpoint:
    """Writes a new generation of frames beside the old one, and then switches to it by renaming one file.

    Up to 1 GB it holds the whole state, and a solve goes on exactly as it would have. Beyond that it holds
    the image, from which the solver starts afresh.

    Parameters
    ----------
    folder
        It must belong to one problem and one solver's settings.
    share
        The share of the time that may go on writing.

    Attributes
    ----------
    migrations
        By the version of a checkpoint whose frames may lie on another grid: from those to a first image.
    """

    def __init__(self, folder: Path, share: float = 0.05) -> None:
        self.folder, self.share = folder, share
        self.migrations: dict[int, Callable[[Store], Start]] = {}
        self._last_write_s: float | None = None
        self._since = time.monotonic()

    @property
    def exists(self) -> bool:
        return (self.folder / _MANIFEST).is_file()

    def within(self, name: str) -> "Checkpoint":
        """That of a solve which precedes this one."""
        return Checkpoint(self.folder / name, self.share)

    def is_due(self, state: State) -> bool:
        size = _bytes(state) if _is_small(state) else state.image.nbytes / 2
        cost = self._last_write_s or size / _BYTES_PER_SECOND
        return self.share * (time.monotonic() - self._since) >= max(cost, _SHORTEST_WRITE_S)

    def save(self, problem: Problem, state: State, history: list[Iteration]) -> None:
        """A failed write is reported and leaves the previous checkpoint; the solve need not stop for it."""
        began, frames = time.monotonic(), problem.frames
        generation = self.folder / f"iteration{state.iteration}"
        whole = not frames.any(not _is_small(state))
        try:
            generation.mkdir(parents=True, exist_ok=True)
            frames.each(lambda frame: _write_frame(generation, state, frame, whole))
            failure = None
        except OSError as error:
            failure = error
        if not frames.any(failure is not None) and frames.leads:
            try:
                self._write_manifest(problem, state, history)
            except OSError as error:
                failure = error
        if failure:
            log.warning("Could not write a checkpoint in %s: %s.", self.folder, failure.strerror)
        if frames.leads:
            self._remove_other_generations()
        frames.any(False)  # no process starts a generation while the leader is still tidying
        self._since = time.monotonic()
        self._last_write_s = self._since - began

    def load(self, solver: Method, problem: Problem, first: Start) -> tuple[State, list[Iteration]] | None:
        """The saved state and its history; None if there is none, or if it is damaged."""
        self._since = time.monotonic()
        if not self.exists:
            return None
        try:
            loaded = self._read(problem)
        except ReconError:
            raise
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            RecursionError,
            EOFError,
            zipfile.BadZipFile,
        ) as error:
            log.warning(
                "The checkpoint in %s is unusable (%s), so the solve starts over.", self.folder, error
            )
            loaded = None
        if problem.frames.any(loaded is None) or loaded is None:
            return None
        state, history, toeplitz, migrate = loaded
        if problem.follows_its_path and problem.frames.owned[0] not in state.residual:
            return None  # its image alone would be denoised a second time
        problem.weigh(first)
        log.info("Resuming from the checkpoint after iteration %d.", state.iteration)
        if problem.frames.owned[0] not in state.residual:
            return _from_its_image(solver, problem, state, history, migrate)
        comparable = toeplitz == problem.data.toeplitz and _has_its_shape(state, problem)
        if not _belongs(state, problem) if comparable else migrate:
            log.info("The checkpoint is of a slightly different problem, so only its image is kept.")
            return _from_its_image(solver, problem, state, history, migrate)
        if toeplitz != problem.data.toeplitz:
            state.residual = problem.frames.new_store()
            problem.set_residual(state)
        problem.share(state)
        return state, history

    def _read(self, problem: Problem) -> tuple[State, list[Iteration], bool, Callable[[Store], Start] | None]:
        manifest = json.loads((self.folder / _MANIFEST).read_bytes())
        version = readable_version("checkpoint", manifest["format_version"], self.folder / _MANIFEST)
        migrate = self.migrations.get(version)
        state = problem.empty_state()
        state.iteration, state.notes = manifest["iteration"], manifest["notes"]
        state.scalars = {name: state.misfit.new_tensor(value) for name, value in manifest["scalars"].items()}
        for name in _SCALARS:
            setattr(state, name, state.misfit.new_tensor(manifest[name]))
        # In mixed precision the rest of the state has other types, and is not taken.
        for name, store in ({"image": state.image} if problem.is_mixed_precision else state.arrays()).items():
            for frame in problem.frames.owned:
                with np.load(self.folder / f"iteration{state.iteration}" / f"frame{frame}.npz") as arrays:
                    if name in arrays:
                        store[frame] = torch.from_numpy(arrays[name])
                    elif name == "image":
                        store[frame] = torch.view_as_complex(
                            torch.from_numpy(arrays["levels"] * arrays["unit"])
                        )
        if not migrate and not _has_its_shape(state, problem):
            raise ValueError("its image lies on another grid")
        return state, [Iteration(*row) for row in manifest["history"]], manifest["toeplitz"], migrate

    def _write_manifest(self, problem: Problem, state: State, history: list[Iteration]) -> None:
        manifest = {
            "format_version": VERSIONS["checkpoint"],
            "iteration": state.iteration,
            "toeplitz": problem.data.toeplitz,
            **{name: float(getattr(state, name)) for name in _SCALARS},
            "scalars": {name: float(value) for name, value in state.scalars.items()},
            "notes": state.notes,
            "history": history,
        }
        replace_text(self.folder / _MANIFEST, json.dumps(manifest))

    def _remove_other_generations(self) -> None:
        try:
            current = json.loads((self.folder / _MANIFEST).read_bytes())["iteration"]
        except (OSError, ValueError, KeyError):
            current = None
        for generation in self.folder.glob("iteration*"):
            if generation.name != f"iteration{current}":
                shutil.rmtree(generation, ignore_errors=True)


def _has_its_shape(state: State, problem: Problem) -> bool:
    return all(
        state.image.shape_of(frame) == problem.unknown.like(frame).shape for frame in problem.frames.owned
    )


def _belongs(state: State, problem: Problem) -> bool:
    """Whether its residual is this problem's. A later release may pose a scan's problem otherwise."""
    residual_of = problem.fit.residuals(state.image)

    def squares(frame: int) -> Tensor:
        stored, residual = state.residual[frame], residual_of(frame)[0]
        difference = residual - stored if residual.shape == stored.shape else state.image[frame]
        return torch.stack([dot(each, each) for each in (difference, residual, state.image[frame])])

    difference, *sizes = problem.frames.total(squares).tolist()
    return difference <= _DRIFT**2 * max(sizes)


def _from_its_image(
    solver: Method,
    problem: Problem,
    saved: State,
    history: list[Iteration],
    migrate: Callable[[Store], Start] | None,
) -> tuple[State, list[Iteration]]:
    images, iteration, objective = saved.image, saved.iteration, float(saved.objective)
    vars(saved).clear()  # its memory goes to the new state
    state = solver.start(problem, migrate(images) if migrate else images.__getitem__)
    problem.update_multipliers(state, damping=0)
    state.iteration, gain = iteration, float(state.objective) / objective if objective else 1.0
    # On the old scale, the next objectives could pass for a climb.
    return state, [each._replace(objective=gain * each.objective) for each in history]


def _bytes(state: State) -> int:
    return sum(store.nbytes for store in state.arrays().values())


def _is_small(state: State) -> bool:
    return _bytes(state) <= _LARGEST_WHOLE_BYTES and not isinstance(state.direction, Halved)


def _write_frame(folder: Path, state: State, frame: int, whole: bool) -> None:
    if whole:
        arrays = {name: each.on_host(frame).numpy() for name, each in state.arrays().items() if frame in each}
    else:
        values = torch.view_as_real(state.image[frame])
        unit = values.abs().max().clamp(min=1e-30) / _LEVELS
        arrays = {"levels": (values / unit).round_().short().cpu().numpy(), "unit": unit.cpu().numpy()}
    with (folder / f"frame{frame}.npz").open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)
        file.flush()
        os.fsync(file.fileno())
