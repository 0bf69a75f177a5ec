"""Building each scan's model once, for the cache of a training."""

from __future__ import annotations

import gc
import json
import logging
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from recon.atomic import replacing
from recon.errors import ReconError
from recon.gating import Gating
from recon.jobs.identity import Input, JobIdentity, fingerprint
from recon.learning.cache import ABOUT, Needs
from recon.learning.features import conditions, features
from recon.learning.holdout import spokes_of
from recon.learning.settings import TrainSettings
from recon.learning.subjects import TrainingScan, as_x, judged, magnitudes
from recon.learning.weight_maps import guides
from recon.model import stored
from recon.model.model import Model
from recon.runtime import machine
from recon.versions import __version__
from recon.workflows.building import build_model, hold_out

log = logging.getLogger(__name__)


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
    # A reference has no bias field to lose.
    unshaded = replace(settings.corrections, shading=False)
    run = replace(
        settings.of_the_run(), output=replace(settings.output, progress=False), corrections=unshaded
    )
    raw, own, truth = scan.load()
    if needs.reference and truth is None:
        model = build_model(raw, run, scratch=path, **own)
        truth = magnitudes(model, model.solve().frames)
        own = own | {"gating": _cut_short(model, settings.training.scan_share)}
    if needs.held_out:
        model, held_out = hold_out(
            raw, run, settings.holdout.share, settings.holdout.seed, scratch=path, **own
        )
        stored.write_tree(path / "held_out.npz", spokes_of(held_out.data), {})
    else:
        model = build_model(raw, run, scratch=path, **own)
    model._prior()  # so that it is stored, and not made for each patch
    model.save(path / "model.npz")
    shape = model.data.shape
    if needs.guides:
        np.save(path / "guides.npy", guides(model).cpu().numpy())
    if needs.solved or needs.reference:
        x = model.solve().frames
        _save_frames(path / "solved.npy", (x.on_host(frame).numpy() for frame in x), shape, np.complex64)
    if needs.reference:
        assert truth is not None
        is_shaded = scan.origin.get("body") != "compact"
        np.save(path / "reference.npy", as_x(model, x, truth.reshape(-1, *truth.shape[-3:]), is_shaded))
        np.save(path / "judged.npy", judged(model))
    found = features(model)
    about = {"shape": shape, "features": found.tolist(), "conditions": conditions(model, found)}
    (path / ABOUT).write_text(json.dumps(about), "utf-8")


def _cut_short(model: Model, share: float) -> Gating:
    """As if the scan had ended early, but in the same bins."""
    used = np.flatnonzero((model.gating.cardiac_bin >= 0) & (model.readout_weights > 0))
    return model.gating.without(used[max(1, round(share * len(used))) :])


def _save_frames(path: Path, frames: Iterable[np.ndarray], shape: tuple[int, ...], dtype: type) -> None:
    with path.open("wb") as file:
        header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": tuple(shape)}
        np.lib.format.write_array_header_1_0(file, header)
        for frame in frames:
            file.write(np.ascontiguousarray(frame, dtype).data)
