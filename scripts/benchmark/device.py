"""What a GPU would do, counted on the fake device of the tests."""

import json
import logging
import math
import sys
from collections.abc import Callable
from unittest.mock import patch

import torch
from chest import FULL_SIZE, full_size
from commands import ROOT, torso, workspace
from common import header, row
from stages import timed
from torch._inductor import metrics

import recon
from recon.model import memory
from recon.operators import RespiratoryDifference
from recon.runtime import fusion
from recon.solvers import Regularizer, Term

sys.path.insert(0, str(ROOT))
from tests.device.fake import as_one_kernel, hardware
from tests.device.plugging import plugged_in
from tests.device.traffic import one_iteration, random_problem

METHOD = """\
One iteration of vpal with the default regulariser, at 32^3 x 17 x 4 with 4 coils and 0.2 samples a voxel.
A frame pass is the bytes of one complex frame, read or written. Every operation on the device counts
its inputs and its outputs once; views are free. A fused kernel is compiled here for the CPU, and counts the
bytes of its arguments and results, or the bytes that the compiler says it moves if those are more.
Transforms are all that applies A or A^H: the coil maps, the density weights and the NUFFT.
A fetch is a copy of one stored frame of any array from the host, in parts or whole.
"""
MATRIX, FRAMES, COILS, PER_VOXEL = (32, 32, 32), (17, 4), 4, 0.2


def counted(function: Callable) -> Callable:
    """Compiled for fixed shapes, for which the compiler can count the bytes of all that it writes between."""
    compiled, known = fusion.with_inductor(function, any_size=False), {}

    def shapes(arguments: tuple) -> tuple:
        return tuple(None if each is None else (each.shape, each.dtype) for each in arguments)

    def run(*arguments: torch.Tensor | None) -> object:
        metrics.reset()
        # Copies, as one tensor given twice would be read only once.
        result = compiled(*(None if each is None else each.clone() for each in arguments))
        known.setdefault(shapes(arguments), metrics.num_bytes_accessed)
        return result

    def moved(*arguments: torch.Tensor | None) -> int:
        assert known[shapes(arguments)], "the compiler did not count"
        return known[shapes(arguments)]

    return as_one_kernel(run, moved)


def traffic() -> None:
    print(METHOD)
    metrics_log = torch._logging.getArtifactLogger("torch._inductor.compile_fx", "inductor_metrics")
    metrics_log.setLevel(logging.INFO)  # it counts only for this log, and only when it really compiles
    metrics_log.propagate, metrics_log.handlers = False, [logging.NullHandler()]
    torch._inductor.config.fx_graph_cache = torch._functorch.config.enable_autograd_cache = False
    shared = [*Regularizer().terms(), Term(RespiratoryDifference, "l2", 0.3)]
    cases = {
        "fused": (counted, {"spare_bytes": 0}, None),
        "fused, with states that share their data": (counted, {"spare_bytes": 0}, shared),
        "fused, small frames in batches": (counted, {}, None),
        "fused, every frame spilled": (counted, {"device_bytes": 0}, None),
        "no compiler": (None, {}, None),
    }
    found, frames = {}, math.prod(FRAMES)
    header("case", "frame passes", "operations a frame", "synchronisations", "most fetches", "mean fetches",
           "frames copied for each", "passes round the NUFFTs")  # fmt: skip
    for name, (compiler, storage, terms) in cases.items():
        with plugged_in(compiler) as device:
            counts = one_iteration(random_problem(MATRIX, FRAMES, COILS, PER_VOXEL, **storage), terms)
            assert fusion.has_compiler(device) == bool(compiler), "a kernel did not compile"
        found[name], copied = counts, counts["copied_bytes"] / (8 * math.prod(MATRIX) * frames)
        fetches = counts["most_fetches"], counts["mean_fetches"], round(copied, 1)
        cells = counts["passes"], counts["operations"] / frames, counts["synchronisations"]
        row([name, *cells, *fetches, counts["transform passes"]])
    print(f"\nfetches of a spilled frame: {found['fused, every frame spilled']['most_fetches']:.0f}")
    print(f"frame passes: {found['fused']['passes']:.0f}")


def stages() -> None:
    """The share of a full-size run's processor time that would stay on the host.

    The processor times are those that the section full_size left. Where each stage runs is seen on the
    default torso: it stays on the host unless the fake device's operations take most of its time there.
    """
    with workspace() as folder:
        if not (times := torso(folder, **FULL_SIZE).with_name("stages.json")).exists():
            full_size()
        measured, settings = json.loads(times.read_text()), recon.RunSettings(device="fake")
        settings.output.progress, settings.output.overwrite, settings.solver.max_iterations = False, True, 2
        with plugged_in(), timed(lambda: hardware.seconds) as on_fake:
            recon.run(torso(folder), folder / "fake", settings)
    total = measured["processor_seconds"]
    shares = {name: (each[2] / each[0] if each[0] else 0.0) for name, each in on_fake.items()}
    seconds = {name: each[1] for name, each in measured["stages"].items()}
    shares["the rest"], seconds["the rest"] = 0.0, max(0.0, total - sum(seconds.values()))
    header("stage", "processor seconds at full size", "share on the fake device", "runs on")
    for name, share in shares.items():
        row([name, seconds[name], share, "the device" if share > 0.5 else "the host"])
    counted = [name for name in shares if name not in ("read", "write")]
    whole = sum(seconds[name] for name in counted if shares[name] <= 0.5)
    print(f"\nReading and writing aside, stages on the host take {whole / total:.1%} of {total:.0f} s.")


def whole_torso() -> None:
    """The default run on the fake device, freely and in a third of the memory that its solve needs."""

    def image(**options: object) -> torch.Tensor:
        settings = recon.RunSettings(**options)
        settings.output.progress = False
        frames = recon.reconstruct(recon.read_scan(path), settings).solution.frames
        return torch.stack([frames.on_host(frame) for frame in frames])

    def estimate(*given: object) -> memory.Need:
        needs.append(need := real_estimate(*given))
        return need

    needs, real_estimate = [], memory.estimate
    with workspace() as folder, patch.object(memory, "estimate", estimate):
        path = torso(folder)
        wanted, budget = image(device="cpu"), None
        header("device_memory_gb", "peak GB", "copied GB", "differs from the CPU by")
        for _ in range(2):
            needs.clear()
            with plugged_in():
                error = float((image(device="fake", device_memory_gb=budget) - wanted).norm() / wanted.norm())
            row([budget or "none", hardware.peak / 1e9, hardware.counts["copied_bytes"] / 1e9, error])
            budget = needs[-1].in_memory(1) / 3e9
