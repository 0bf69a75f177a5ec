"""Each scan of a training, prepared once and kept on disk."""

from __future__ import annotations

import gc
import json
import logging
import shutil
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from recon.atomic import replacing
from recon.errors import ReconError
from recon.io.files import read_json
from recon.jobs.identity import Input, JobIdentity, fingerprint
from recon.learning.features import conditions, features
from recon.learning.holdout import HeldSpokes, hold_out
from recon.learning.settings import TrainSettings
from recon.learning.subjects import TrainingScan, as_x, judged, shown_magnitudes
from recon.learning.weight_maps import guides
from recon.model import stored
from recon.model.assembly import assemble
from recon.model.gated import GatedScan
from recon.model.model import Model, load_model
from recon.runtime import machine
from recon.settings import RunSettings
from recon.versions import __version__

log = logging.getLogger(__name__)

_ABOUT = "about.json"


class Needs(NamedTuple):
    """What a training reads of a scan besides its model."""

    held_out: bool
    reference: bool
    solved: bool
    guides: bool


class CachedScan:
    """Only its few numbers are in memory.

    Attributes
    ----------
    shape
        Of its x.
    features, conditions
        What a model of the weights reads, and what is compared with a later run's scan.
    """

    def __init__(self, name: str, path: Path, settings: RunSettings, needs: Needs) -> None:
        self.name, self.path, self._settings, self.needs = name, path, settings, needs
        try:
            about = read_json(path / _ABOUT)
            self.shape, self.conditions = tuple(about["shape"]), dict(about["conditions"])
            self.features = torch.tensor(about["features"], dtype=torch.float64)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise self._damaged() from error

    @cached_property
    def reference_level(self) -> float:
        """Its root mean square where it is judged."""
        mask = self.part("judged", ())
        phases = (self.part("reference", (phase,))[:, mask] for phase in range(self.shape[0]))
        return fmean(each.square().mean().item() for each in phases) ** 0.5

    def model(self) -> Model:
        # Models hold cycles of references, so earlier ones would pile up until Python happened to look.
        gc.collect()
        return load_model(self.path / "model.npz", self._settings.device, self._settings.memory_gb)

    def held_spokes(self) -> HeldSpokes:
        return dict(enumerate(stored.read_tree(self.path / "held_out.npz", {})))

    def part(self, name: str, index: tuple) -> Tensor:
        """Of the array ``solved``, ``reference``, ``judged`` or ``guides``. No more of it is read."""
        try:
            return torch.from_numpy(np.array(np.load(self.path / f"{name}.npy", "r")[index]))
        except (OSError, ValueError, EOFError) as error:
            raise self._damaged() from error

    def _damaged(self) -> ReconError:
        return ReconError(f"{self.path} is damaged. Remove that folder, and {self.name} is prepared again.")


def place_of(
    scan: TrainingScan, inputs: list[Input], settings: TrainSettings, needs: Needs, cache: Path
) -> Path:
    """Named after all that decides it, so that trainings can share a cache. ``inputs`` are its files."""
    holdout = {"share": settings.holdout.share, "seed": settings.holdout.seed} if needs.held_out else None
    kept = settings.training.scan_share if needs.reference and not scan.origin else None
    choices = [
        JobIdentity.of(settings.of_the_run(), []).settings,
        scan.origin,
        holdout,
        kept,
        needs,
        __version__,
    ]
    return cache / f"scan-{fingerprint(inputs, {'of': choices})}"


def prepare(scan: TrainingScan, settings: TrainSettings, needs: Needs, path: Path) -> None:
    """Whenever the process stops, the folder is complete or is not there."""
    if path.exists():
        return
    log.info("Preparing %s.", scan.name)
    # Those of a process that was killed. In a shared cache, they may be another training's.
    for left in path.parent.glob(".*.partial") if settings.training.cache_folder is None else ():
        if (left / path.name).exists():
            shutil.rmtree(left, ignore_errors=True)
    try:
        with replacing(path) as temporary:
            temporary.mkdir()
            _write(scan, settings, needs, temporary)
    except ReconError as error:
        raise ReconError(f"{scan.name} cannot be trained on: {error}") from error
    except OSError:
        if not path.exists():  # else another training was quicker
            raise
    gc.collect()
    machine.return_freed_memory()


@torch.no_grad()
def _write(scan: TrainingScan, settings: TrainSettings, needs: Needs, path: Path) -> None:
    run = replace(settings.of_the_run(), output=replace(settings.output, progress=False))
    gated, truth = scan.load()
    if needs.reference and truth is None:
        model = assemble(gated, run, path)[0]
        truth = np.stack(list(shown_magnitudes(model, model.solve().frames)))
        gated = _cut_short(gated, settings.training.scan_share)
    if needs.held_out:
        model, held = hold_out(gated, run, settings.holdout, range(len(gated.used.frames())), path)
        stored.write_tree(path / "held_out.npz", list(held.values()), {})
    else:
        model = assemble(gated, run, path)[0]
    model.save(path / "model.npz")
    shape = model.data.shape
    if needs.guides:
        np.save(path / "guides.npy", guides(model).cpu().numpy())
    if needs.solved or needs.reference:
        x = model.solve().frames
        _save_frames(path / "solved.npy", (x.on_host(frame).numpy() for frame in x), shape, np.complex64)
    if needs.reference:
        assert truth is not None
        frames = as_x(model, x, truth.reshape(-1, *truth.shape[-3:]), scan.origin.get("body") != "compact")
        _save_frames(path / "reference.npy", frames, shape, np.float32)
        np.save(path / "judged.npy", judged(model))
    own = features(model)
    about = {"shape": shape, "features": own.tolist(), "conditions": conditions(model, own)}
    (path / _ABOUT).write_text(json.dumps(about), "utf-8")


def _cut_short(gated: GatedScan, share: float) -> GatedScan:
    """As if the scan had ended early, but in the same bins."""
    used = np.flatnonzero(gated.used.cardiac_bin >= 0)
    return replace(gated, gating=gated.used.without(used[max(1, round(share * len(used))) :]))


def _save_frames(path: Path, frames: Iterable[np.ndarray], shape: tuple[int, ...], dtype: type) -> None:
    with path.open("wb") as file:
        header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": tuple(shape)}
        np.lib.format.write_array_header_1_0(file, header)
        for frame in frames:
            file.write(np.ascontiguousarray(frame, dtype).data)
