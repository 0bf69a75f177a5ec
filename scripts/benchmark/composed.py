"""A forward model composed from the public operators, beside the built-in path on the same data."""

import time
from statistics import median

import torch
from common import header, row

import recon
from recon.operators import NUFFT, CoilSensing, DensityWeighting, Framewise
from recon.settings import NufftSettings
from recon.simulation import FrameSettings, simulate_frames
from recon.solvers import VPAL, Measurements, VPALSettings


def composed(data: Measurements) -> Measurements:
    """With the samples in no helpful order, where the built-in path has sorted them."""
    models, samples = [], []
    for frame in data.frames.owned:
        trajectory = data.trajectory(frame)
        order = torch.randperm(len(trajectory), generator=torch.Generator().manual_seed(frame))
        weighting = DensityWeighting(data.root_weights[frame][order].square())
        models.append(weighting @ NUFFT(trajectory[order], data.matrix) @ CoilSensing(data.coil_maps))
        samples.append(data.frame_samples[frame][:, order])
    return Measurements.from_operator(Framewise(models, data.frames.shape), torch.cat(samples, -1))


def compare(
    matrix: int = 64, frames: tuple[int, int] = (4, 2), iterations: int = 10, repeats: int = 3
) -> None:
    shape = {"cardiac_frames": frames[0], "respiratory_frames": frames[1]}
    scan = simulate_frames(FrameSettings(matrix=matrix, coils=4, noise=0.02, **shape)).scan
    given = recon.prepare(scan, recon.gate(scan), recon.RunSettings(nufft=NufftSettings(toeplitz="never")))
    paths = {"built-in": given.data, "composed": composed(given.data)}
    solver = VPAL(settings=VPALSettings(max_iterations=iterations, tolerance=0))
    seconds, images = {name: [] for name in paths}, {}
    for _ in range(repeats + 1):  # the first round plans and compiles
        for name, data in paths.items():
            began = time.perf_counter()
            images[name] = solver(data, given.gridded)
            seconds[name].append(time.perf_counter() - began)
    header("forward model", f"seconds for {iterations} iterations", "times the built-in", "image differs by")
    for name, image in images.items():
        ratio = median(
            own / built_in for own, built_in in zip(seconds[name][1:], seconds["built-in"][1:], strict=True)
        )
        row(
            [
                name,
                median(seconds[name][1:]),
                ratio,
                float((image - images["built-in"]).norm() / image.norm()),
            ]
        )
