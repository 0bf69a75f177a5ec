"""How much memory a run needs, and how it is made to fit a budget."""

import logging
import math
import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from recon.errors import ReconError, counted
from recon.io.scan.contrasts import each_contrast
from recon.io.scan.raw import RawScan
from recon.operators.backends import choose_backend, remedy_for_slow_path
from recon.runtime import devices, fusion, machine, processes
from recon.runtime.frames import available_workers
from recon.runtime.storage import Storage
from recon.runtime.transfers import FetchedFrames
from recon.settings import RunSettings
from recon.solvers import Measurements, Term
from recon.solvers.problem.footprint import Footprint, footprint, footprint_of, is_large

log = logging.getLogger(__name__)

GB = 1e9
_COMPLEX, _HOST = 8, torch.device("cpu")
# Compiled kernels, FFT plans and the report, which load after the plan is made.
_LATE_BYTES = 0.13 * GB
# Above this many samples per voxel in a frame, the convolution beats interpolation: at the usual tolerance,
# and at a loose one.
_TOEPLITZ_SAMPLES_PER_VOXEL, _IF_LOOSE, _LOOSE_TOLERANCE = 0.5, 3.0, 1e-2
_TYPICAL_FRAMES, _LEAST_SLACK, _SLACK_SHARE = 17, 0.25 * GB, 0.02
_SPOKE_SHARE, _SMALLEST_BATCH, _LARGEST_BATCH = 0.25, 1e5, 4e6
# A batch's points in their several forms, and one coil's samples.
_BATCH_BYTES_PER_SAMPLE = 90
# A frame, its four neighbours, their multipliers and directions.
_FETCHED_FRAMES = 6.0
# Frames of the whole grid that the static images hold for each state, and the outer volume for each coil.
_OF_STATIC_STATE, _OF_OUTER_COIL = 16, 3
# Terms that fit any grid are tried on one of this size.
_EDGE = 16
# Of the host's free memory, what a device may spill into. The estimators and writing need the rest.
_PINNED_SHARE = 0.7


class TooLittleMemory(ReconError):
    """The budget holds not even the work on one frame."""


@dataclass(frozen=True)
class Size:
    """What memory depends on. Samples are counted per coil."""

    voxels: int
    frames: int
    coils: int
    samples: int
    largest_frame: int
    states: int = 1

    @staticmethod
    def of(scan: RawScan, readouts_per_frame: list[int], coils: int) -> "Size":
        length = scan.samples.shape[2]
        samples = [count * length for count in readouts_per_frame]
        return Size(math.prod(scan.geometry.matrix), len(samples), coils, sum(samples), max(samples))

    def on(self, voxels: int, share: float) -> "Size":
        """On another grid, with this share of each readout."""
        samples, largest = math.ceil(share * self.samples), math.ceil(share * self.largest_frame)
        return replace(self, voxels=voxels, samples=samples, largest_frame=largest)

    def for_contrasts(self, count: int) -> "Size":
        """From one process's part of one contrast, to all processes' of so many."""
        whole = replace(
            self, frames=self.frames * processes.count(), samples=self.samples * processes.count()
        )
        return whole.on(count * self.voxels, count)

    def shared_by(self, ranks: int) -> "Size":
        """One process's part."""
        return replace(self, frames=math.ceil(self.frames / ranks), samples=self.samples // ranks)

    @staticmethod
    def guess(scan: RawScan, settings: RunSettings) -> "Size":
        """Before gating and compression: a typical heart rate, and as many coils as may be kept."""
        gating, frames = settings.gating, 1
        if scan.bins is not None and gating.mode == "auto":
            frames = int((scan.bins.max(0) + 1).prod())
        elif gating.mode != "none" and scan.time_s is not None and min(scan.geometry.matrix) > 1:
            frames = (gating.cardiac_bins or _TYPICAL_FRAMES) * gating.respiratory_bins
        coils = min(scan.coils, settings.coils.max_virtual)
        size, count = (
            Size.of(scan, [math.ceil(scan.readouts / frames)] * frames, coils),
            len(each_contrast(scan)),
        )
        return size.on(count * size.voxels, count)


@dataclass(frozen=True)
class Need:
    """Bytes for the arrays that can go to disk, for those that cannot, and for each worker's scratch.

    ``fetched`` is what a worker holds besides, once the frames that it reads are copies.
    """

    state: float
    fixed: float
    per_worker: float
    fetched: float = 0

    def in_memory(self, workers: int) -> float:
        return self.fixed + self.state + workers * self.per_worker

    @property
    def least(self) -> float:
        return self.fixed + self.per_worker + min(self.fetched, self.state)


@dataclass(frozen=True)
class Budget:
    """What a plan was made from, so that it can be made again for other terms.

    ``host`` and ``near`` are the bytes allowed on the host and on the device, of which ``held`` were in use
    there.
    """

    size: Size
    settings: RunSettings
    folder: Path | None
    host: float
    near: float
    held: float


@dataclass(frozen=True)
class MemoryPlan:
    storage: Storage
    workers: int
    toeplitz: bool
    budget: Budget | None = None


def estimate(
    size: Size,
    settings: RunSettings,
    toeplitz: bool = False,
    device: torch.device = _HOST,
    terms: Footprint | None = None,
    held: float | None = None,
    mixed_precision: bool | None = None,
) -> Need:
    """On ``device``. Scratch is counted from the code, and rounded up to what the benchmarks show.

    By default the terms are the settings' own, and what is in use now counts as ``held``.
    """
    frame, held = _COMPLEX * size.voxels, _in_use(device) if held is None else held
    if mixed_precision is None:
        mixed_precision = _is_mixed_precision(size, settings)
    if terms is None:
        frames = (2, 2) if size.frames > 1 else (1, 1)
        terms = footprint(
            settings.regularizer.terms(), (*frames, _EDGE, _EDGE, _EDGE), device, mixed_precision
        )
        # Learned weights may be maps, which the fused kernels do not take.
        terms = terms._replace(fused=terms.fused and not settings.weights_file)
    # x, d and the gradient; then the kernel, residual and A^H A d of a convolution, or those of k-space.
    pair = 1 if mixed_precision else 2
    images = 1 + pair + terms.multipliers + terms.state + (4 + pair if toeplitz else 0)
    per_sample = 16 + _COMPLEX * size.coils * (1 if toeplitz else 1 + pair)
    fused = terms.fused and settings.solver.gradient != "autograd"
    fused = fused and (device == _HOST or fusion.has_compiler(device))
    scratch_frames: float = (14 if fused else 45) + (30 if toeplitz else 0) + terms.scratch
    scratch_per_sample = 60 + 3 * _COMPLEX * size.coils
    if settings.nufft.backend == "torchkbnufft":
        scratch_frames, scratch_per_sample = scratch_frames + 30, scratch_per_sample + 200
    if device == _HOST:
        fetched = _FETCHED_FRAMES * frame
    else:
        # The image, the direction and a temporal multiplier are read among neighbours, and the rest are not.
        wide, narrow = FetchedFrames.size(size.states), FetchedFrames.size(0)
        fetched_frames = 2.5 * wide + narrow * max(1, images - 2)
        fetched = fetched_frames * frame + narrow * per_sample * size.largest_frame
    return Need(
        state=size.frames * images * frame + size.samples * per_sample,
        fixed=held + (size.coils + 2 + terms.whole * size.frames) * frame,
        per_worker=scratch_frames * frame + scratch_per_sample * size.largest_frame,
        fetched=fetched,
    )


def _is_mixed_precision(size: Size, settings: RunSettings) -> bool:
    voxels = size.voxels * size.frames * processes.count()
    return settings.solver.name == "vpal" and is_large(voxels, settings.nufft.tolerance)


def _in_use(device: torch.device) -> float:
    return machine.resident_bytes() + _LATE_BYTES if device == _HOST else devices.allocated_bytes(device)


def is_dense(samples: float, voxels: int, tolerance: float) -> bool:
    """Whether the convolution is the faster way to apply A^H A."""
    return samples > (_IF_LOOSE if tolerance >= _LOOSE_TOLERANCE else _TOEPLITZ_SAMPLES_PER_VOXEL) * voxels


def _budget_bytes(settings: RunSettings) -> float:
    if settings.memory_gb is not None:
        return settings.memory_gb * GB
    return machine.resident_bytes() + 0.9 * machine.free_bytes() / int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def describe(scan: RawScan, settings: RunSettings) -> str:
    size = Size.guess(scan, settings)
    need = estimate(size, settings)
    return (
        f"about {need.in_memory(min(size.frames, torch.get_num_threads())) / GB:.2f} GB for "
        f"{counted(size.frames, 'frame')} of {counted(size.coils, 'coil')},\n"
        f"or {need.least / GB:.2f} GB with {need.state / GB:.2f} GB of disk; "
        f"{_budget_bytes(settings) / GB:.2f} GB can be used"
    )


def refuse_if_hopeless(scan: RawScan, settings: RunSettings) -> None:
    """Before any heavy work: one coil of a frame without samples must fit."""
    smallest = replace(Size.guess(each_contrast(scan)[0], settings), coils=1, largest_frame=0)
    _require(estimate(smallest, settings), _budget_bytes(settings), "memory_gb")


def make_plan(size: Size, settings: RunSettings, folder: Path | None, quiet: bool = False) -> MemoryPlan:
    """Choose the operator, the workers and the stores' allowances, or refuse with the numbers."""
    # What an earlier run in this process has freed would count as held.
    machine.return_freed_memory()
    device = machine.choose_device(settings.device)
    backend, on_host = choose_backend(settings.nufft.backend, device), device.type == "cpu"
    settings = replace(settings, nufft=replace(settings.nufft, backend=backend))
    host = _budget_bytes(settings)
    near = host if on_host else device_allowance(settings, device)
    workers = min(available_workers(device, backend), size.frames)

    toeplitz = settings.nufft.toeplitz == "always"
    if settings.nufft.toeplitz == "auto":
        dense = is_dense(size.samples, size.voxels * size.frames, settings.nufft.tolerance)
        convolving = estimate(size, settings, True, device)
        toeplitz = convolving.in_memory(workers) <= near and (dense or backend == "torchkbnufft")
        if backend == "torchkbnufft" and not on_host:
            # Fetching a kernel from the host moves far less than its interpolation does.
            beside = near - convolving.least + _PINNED_SHARE * (host - machine.resident_bytes())
            toeplitz |= convolving.least <= near and convolving.state <= beside
    need = estimate(size, settings, toeplitz, device)
    message = "Memory on %s: %.3g GB needed, %.3g GB allowed."
    log.log(
        logging.DEBUG if quiet else logging.INFO, message, device, need.in_memory(workers) / GB, near / GB
    )
    if backend == "torchkbnufft" and not on_host and not toeplitz:
        other = "Raise device_memory_gb" if settings.nufft.toeplitz == "auto" else "Use nufft.toeplitz=auto"
        _warn_of_slow_path(device, f"{other}, so that Toeplitz convolution can be used.")
    budget = Budget(size, settings, folder, host, near, _in_use(device))
    return replace(
        _fitted(need, workers, device, host, near, folder, quiet), toeplitz=toeplitz, budget=budget
    )


def empty_measurements(
    matrix: Sequence[int],
    shape: tuple[int, int],
    size: Size,
    settings: RunSettings,
    scratch: Path | None,
    maps: Tensor | None = None,
    displacements: Sequence[Tensor | None] | None = None,
    cardiac_displacement: Tensor | None = None,
    quiet: bool = False,
    contrasts: int | None = None,
) -> tuple[Measurements, Budget]:
    """With the stores, the workers and the form of A^H A that fit the memory budget."""
    plan = make_plan(replace(size.shared_by(processes.count()), states=shape[1]), settings, scratch, quiet)
    frames, nufft = processes.frame_set(shape, plan.storage, plan.workers), settings.nufft
    toeplitz = not frames.any(not plan.toeplitz)  # processes differ in their free memory, but must agree
    options = toeplitz, displacements, cardiac_displacement, contrasts
    data = Measurements(matrix, frames, maps, nufft.backend, nufft.tolerance, "cpu", *options)
    # With a beat, the breathing's field is added to its separable warp, which needs no NUFFT.
    interpolates = any(warp is not None for warp in data.warps) and data.cardiac_warp is None
    if toeplitz and data.backend == "torchkbnufft" and data.device.type != "cpu" and interpolates:
        _warn_of_slow_path(data.device, "Use corrections.motion=false, as each warp needs a NUFFT.")
    assert plan.budget is not None
    return data, plan.budget


def plan_for_terms(data: Measurements, budget: Budget, terms: Sequence[Term], mixed_precision: bool) -> None:
    """Before a solve, fit the workers and the stores' allowances to the terms that it really has."""
    size, device, frames = budget.size, data.device, data.frames
    of_terms = footprint_of(data, terms, mixed_precision)
    need = estimate(size, budget.settings, data.toeplitz, device, of_terms, budget.held, mixed_precision)
    workers = min(available_workers(device, data.backend), size.frames)
    plan = _fitted(need, workers, device, budget.host, budget.near, budget.folder, quiet=True)
    frames.workers = plan.workers
    if not frames.storage.adopt(plan.storage):
        # The measurements hold more than is now left for all stores.
        for store in data._stores:
            store.move_down()


def _warn_of_slow_path(device: torch.device, otherwise: str) -> None:
    log.warning(
        "torchkbnufft interpolates in every iteration, which moves about a hundred times the memory that "
        "the rest does. %s Or: %s",
        remedy_for_slow_path(device),
        otherwise,
    )


def preparing_device(size: Size, settings: RunSettings) -> torch.device:
    """The solver's, if it has a fast NUFFT and holds all that preparing needs at once; else the host."""
    device = machine.choose_device(settings.device)
    if device == _HOST or choose_backend("auto", device) == "torchkbnufft":
        return _HOST
    frames = _OF_STATIC_STATE * size.states + (_OF_OUTER_COIL + size.states) * size.coils
    need = (
        _COMPLEX * size.voxels * frames + 40 * size.samples + _per_copied_sample(size.coils) * _SMALLEST_BATCH
    )
    # Half is left to the batches and to the coarse problem, which is held meanwhile.
    if 2 * need <= device_allowance(settings, device) - devices.allocated_bytes(device):
        return device
    log.info("Preparing would need %.3g GB of the device, and so is left to the CPU.", 2 * need / GB)
    return _HOST


def plan_for_static_images(
    size: Size, batch: float, settings: RunSettings, folder: Path | None, device: torch.device
) -> MemoryPlan:
    """For one image of each respiratory state, made from ``batch`` samples at a time."""
    if device != _HOST:
        return MemoryPlan(Storage(device, spare_bytes=0), 1, False)
    machine.return_freed_memory()
    frame, budget = _COMPLEX * size.voxels, _budget_bytes(settings)
    need = Need(
        state=size.frames * 8 * frame,
        fixed=machine.resident_bytes() + (size.coils + 2 * size.frames + 1) * frame + 4 * size.samples,
        per_worker=8 * frame + _BATCH_BYTES_PER_SAMPLE * min(batch, size.largest_frame),
        fetched=_FETCHED_FRAMES * frame,
    )
    return _fitted(
        need, min(available_workers(_HOST, "auto"), size.frames), _HOST, budget, budget, folder, quiet=True
    )


def _fitted(
    need: Need,
    workers: int,
    device: torch.device,
    host: float,
    near: float,
    folder: Path | None,
    quiet: bool = False,
) -> MemoryPlan:
    """As many workers and as much state as fit ``near`` bytes on the device, and ``host`` beside it."""
    on_host = device.type == "cpu"
    _require(need, near, "memory_gb" if on_host else "device_memory_gb")
    per_worker = need.per_worker if need.in_memory(workers) <= near else need.least - need.fixed
    workers = max(1, int(min(workers, (near - need.fixed) / per_worker)))
    room = near - need.fixed - workers * per_worker
    host_room = room if on_host else _PINNED_SHARE * max(0, host - machine.resident_bytes())
    spilled = need.state - room - (0 if on_host else host_room)
    if spilled > 0:
        _require_disk(spilled, folder or Path(tempfile.gettempdir()))
        log.log(
            logging.DEBUG if quiet else logging.INFO,
            "%.2f GB of the solver's state go to disk.",
            spilled / GB,
        )
    # The allocator's gaps are not in the estimate, so they are given back before they count.
    expected = 1.05 * need.in_memory(workers) if on_host else math.inf
    # The estimate also holds what preparation frees later, and gaps must not grow into that.
    slack = min(1.5 * workers * need.per_worker, _SLACK_SHARE * need.in_memory(workers))
    slack = max(_LEAST_SLACK, slack) if on_host else math.inf
    tidy = machine.Trimmer(min(0.97 * host, expected), slack)
    return MemoryPlan(
        Storage(device, host_room, room, folder, tidy, max(0, room - need.state)), workers, False
    )


def plan_for_spokes(settings: RunSettings, folder: Path | None) -> MemoryPlan:
    """Spokes stay on the host, and leave most of its memory to the problems that are made from them."""
    machine.return_freed_memory()
    budget = _budget_bytes(settings)
    room = _SPOKE_SHARE * max(0, budget - machine.resident_bytes())
    storage = Storage(_HOST, room, room, folder, machine.Trimmer(0.9 * budget, math.inf))
    return MemoryPlan(storage, available_workers(_HOST, "auto"), False)


def samples_at_once(settings: RunSettings, device: torch.device) -> float:
    """In one transform of stored spokes: enough to outweigh its FFT, and few enough to hold."""
    room = _budget_bytes(settings) - machine.resident_bytes()
    if device != _HOST:
        room = device_allowance(settings, device) - devices.allocated_bytes(device)
    # A quarter of that for all workers, who may hold copies of all coils.
    fitting = room / 4 / available_workers(device, "auto") / _per_copied_sample(settings.coils.max_virtual)
    return min(_LARGEST_BATCH, max(_SMALLEST_BATCH, fitting))


def _per_copied_sample(coils: int) -> int:
    """The bytes for each sample of a batch whose spokes are copies."""
    return _BATCH_BYTES_PER_SAMPLE + 12 + _COMPLEX * coils


def device_allowance(settings: RunSettings, device: torch.device) -> float:
    """The most that torch may hold on a device, with what it holds already."""
    possible = 0.9 * devices.free_bytes(device) + devices.allocated_bytes(device)
    return possible if settings.device_memory_gb is None else min(possible, settings.device_memory_gb * GB)


def _require(need: Need, budget: float, key: str) -> None:
    if need.least > budget:
        raise TooLittleMemory(
            f"This run needs at least {need.least / GB:#.3g} GB of memory with the solver's state on disk, "
            f"and about {need.in_memory(1) / GB:#.3g} GB without, but {budget / GB:#.3g} GB can be used. "
            f"Raise {key}, or lower matrix."
        )


def _require_disk(spilled: float, folder: Path) -> None:
    free = shutil.disk_usage(folder).free
    if spilled > free:
        raise ReconError(
            f"{spilled / GB:.2f} GB of the solver's state do not fit in memory, and {folder} has only "
            f"{free / GB:.2f} GB free. Raise memory_gb, free some disk, or lower matrix."
        )
