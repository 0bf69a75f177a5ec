"""The checkpoints of releases up to 0.3.0: finding them by their names, and going on from their images."""

import logging
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.errors import ReconError
from recon.io.files import read_json
from recon.io.scan.grids import fade, separable
from recon.io.scan.raw import RawScan
from recon.jobs.digests import digest_of, holds_users_code
from recon.jobs.identity import Input, defaults_of, fingerprint
from recon.jobs.record import JOB, WORK_FOLDER
from recon.migrations.settings import as_hashed, plain
from recon.model.region import Region
from recon.operators import NUFFT, CardiacWarp, Crop
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Store
from recon.settings import RunSettings
from recon.solvers import Measurements, Term
from recon.solvers.problem.unknown import Start

log = logging.getLogger(__name__)

# How many times the gridded image's misfit an image of the same data may have.
_WORST_MISFIT = 1.5


def has_unlabelled(folder: Path) -> bool:
    """Whether it holds a checkpoint that does not say of which job it is."""
    return any(not (path / JOB).exists() for path in folder.glob(f"{WORK_FOLDER}/checkpoint-*"))


def begun_run(
    folder: Path,
    settings: RunSettings,
    inputs: list[Input],
    scan: RawScan | None,
    gating: object,
    pose: Callable[[RunSettings], tuple[Measurements, Tensor]],
) -> tuple[RunSettings | None, Path | None]:
    """The checkpoint that such a release left of this run, after any other settings that it goes on with.

    ``scan`` and ``gating`` are what was given in memory. ``pose`` gives the scan's measurements and its
    gridded image.
    """
    if not has_unlabelled(folder) or holds_users_code(settings.regularizer.terms()):
        return None, None
    content = bytes.fromhex("".join(digest for _, digest in inputs))
    content += digest_of(gating).encode() if gating else b""
    contents = [each.encode() + content for each in _scan_digests(scan)] if scan else [content]
    if begun := _named(folder, contents, settings):
        return None, begun
    begun = _named(folder, contents, plain(settings), first_release=True)
    if begun is None or not (begun / "manifest.json").exists():
        return None, None
    if _was_misread(begun, lambda: pose(plain(settings))):
        log.warning("An earlier release began this run, but read its file wrongly. Starting over.")
        return None, None
    log.warning(
        "An earlier release began this run, so it ends without the corrections added since. For those, run "
        "it again with output.overwrite=true."
    )
    return plain(settings), begun


def begun_solve(
    folder: Path,
    settings: RunSettings,
    scan: RawScan,
    digest: str,
    given: Any,
    terms: list[Term],
    starts: Any,
) -> Path | None:
    """The same for ``Model.solve``, with the scan's ``digest``, and terms that hold no code of the user's."""
    described = [
        [each.describe(), [*each.parameters(), *each.buffers(), *filter(torch.is_tensor, [each.weight])]]
        for each in terms
    ]
    digests = [digest, *_scan_digests(scan)]
    return _named(
        folder, [digest_of([each, given, described, starts]).encode() for each in digests], settings
    )


def _scan_digests(scan: RawScan) -> list[str]:
    """After its coil maps, a scan said whether 0.1.0 had read its file otherwise."""
    values = {each.name: getattr(scan, each.name) for each in fields(scan)}
    later = [values[name] for name in ("tick_assumed", "screening", "pilot_tone")]
    earlier = list(values.values())[: list(values).index("coil_maps") + 1]
    try:
        return [digest_of([*earlier, revised, *later]) for revised in (False, True)]
    except ReconError:  # a stored model's, which has no readouts
        return []


def _named(
    folder: Path, contents: list[bytes], settings: RunSettings, first_release: bool = False
) -> Path | None:
    hashed = as_hashed(settings.choices(), defaults_of(settings), first_release)
    names = (fingerprint([("", content.hex())], hashed) for content in contents)
    return next(filter(Path.exists, (folder / WORK_FOLDER / f"checkpoint-{name}" for name in names)), None)


def _was_misread(checkpoint: Path, pose: Callable[[], tuple[Measurements, Tensor]]) -> bool:
    """0.1.0 mirrored Siemens data, among other faults. Its image then does not explain today's samples."""
    manifest = read_json(checkpoint / "manifest.json")
    if manifest["format_version"] > 1:
        return False
    data, gridded = pose()
    frames = list(checkpoint.glob(f"iteration{manifest['iteration']}/frame*.npz"))
    with np.load(frames[0].with_name("frame0.npz")) as arrays:
        saved = torch.from_numpy(arrays["image"]).to(data.device)
    if len(frames) != data.frames.count or saved.shape != gridded.shape:
        return True
    nufft, maps = NUFFT(data.trajectory(0), data.matrix), 1 if data.coil_maps is None else data.coil_maps

    def misfit(image: Tensor) -> float:
        return float((data.root_weights[0] * nufft(maps * image) - data.frame_samples[0]).norm()) ** 2

    return misfit(saved) > _WORST_MISFIT * misfit(gridded)


def migrations_into(region: Region, frames: FrameSet) -> dict[int, Callable[[Store], Start]]:
    """``Checkpoint.migrations`` of a solve in this region."""
    return {version: partial(carried_into, region, frames, version == 1) for version in (1, 2, 3)}


def carried_into(region: Region, frames: FrameSet, beats: bool, saved: Store) -> Start:
    """The region's own first image, with the frames of an earlier checkpoint wherever they cover it.

    Their region was placed otherwise. A checkpoint does not say where, so they go where their mean
    matches the static image. If it ``beats``, it does not hold the heart in one shape as today's x does.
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
    beat = (
        None
        if region.beat is None or not beats
        else CardiacWarp((*frames.shape, *region.grid.matrix), region.beat)
    )

    def first(frame: int) -> Tensor:
        own = region.first(frame)
        beating = own if beat is None else beat.of_phase(frame // region.states)(own)
        change = covered * (gain * place(saved.on_host(frame)) - beating)
        return own + (region.at_rest(change, frame) if beats else change)

    return first
