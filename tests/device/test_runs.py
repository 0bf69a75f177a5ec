"""The whole pipeline on the fake device, against the CPU."""

import gc
import logging
import re
from functools import cache

import pytest
import torch

import recon
from recon.learning import TrainSettings, TuneSettings, train, tune
from recon.learning.weights import WeightModel
from recon.model import assembly, memory, spokes
from recon.operators import backends
from recon.solvers import VPAL
from recon.workflows import steps
from recon.workflows.cli import main
from recon.workflows.config.composing import load_settings
from recon.workflows.run.job import Job
from tests.ball import ball_scan
from tests.calibration.motion.patient import patient, true_gating, true_maps
from tests.calibration.motion.test_cardiac import in_two_states
from tests.dense import relative_error
from tests.device.fake import hardware
from tests.device.plugging import plugged_in
from tests.model import deforming
from tests.model.chest import chest_scan, saved
from tests.workflows.test_cli import PLAIN
from tests.workflows.test_pipeline import uneven_bins

QUIET = ["output.progress=false", "output.report=false", "solver.max_iterations=3", "nufft.toeplitz=never"]
# These estimates are made on the host whatever the device, and take longer than a small solve.
NO_ESTIMATES = [*PLAIN, "corrections.delays=false", "corrections.screening=false"]


@pytest.fixture(autouse=True)
def _as_a_small_chest(monkeypatch):
    deforming.as_a_small_chest(monkeypatch)


@pytest.fixture(autouse=True)
def _one_library(monkeypatch):
    """The fake device transforms by FINUFFT. Coarse estimates ask for 1e-2, within which libraries differ."""
    monkeypatch.setattr(backends, "_BEST_ON_CPU", "finufft")
    backends.load_backend.cache_clear()
    yield
    backends.load_backend.cache_clear()


def reconstructed(scan, *words, gating=None):
    return recon.reconstruct(scan, load_settings(recon.RunSettings, [*QUIET, *words]), gating)


@cache
def chest():
    return chest_scan(spokes=1200)


def ball():
    return ball_scan(spokes=1500, bins=uneven_bins(), gains=(1, 0.5j))


@pytest.mark.slow
def test_a_wide_chest_is_prepared_on_the_device_and_has_the_image_of_the_cpu(fake, monkeypatch):
    counted = {}

    def counting(module, name):
        real = getattr(module, name)

        def call(*arguments):
            before, found = hardware.counts["operations"], real(*arguments)
            counted[name] = hardware.counts["operations"] - before
            return found

        monkeypatch.setattr(module, name, call)

    counting(spokes, "fit_outer_volume")
    counting(assembly, "measure_breathing")
    for stage in ("coarse_problem", "static_images", "in_region"):
        counting(steps, stage)
    result = reconstructed(chest(), "device=fake")
    assert len(counted) == 5 and min(counted.values()) > 20, counted
    assert all(result.facts["corrections"][name]["applied"] for name in ("outside", "shading"))
    assert (result.facts["device"], result.facts["nufft_backend"]) == ("fake:0", "cufinufft")
    assert relative_error(result.image.cpu(), reconstructed(chest(), "device=cpu").image) < 1e-3


def test_preparing_is_left_to_the_host_where_the_device_cannot_hold_it(fake, caplog):
    size = memory.Size(voxels=64**3, frames=68, coils=8, samples=2_000_000, largest_frame=40_000, states=4)
    roomy, tight = (recon.RunSettings(device="fake", device_memory_gb=each) for each in (4, 0.2))
    assert memory.preparing_device(size, roomy).type == "fake"
    with caplog.at_level(logging.INFO, "recon"):
        assert memory.preparing_device(size, tight).type == "cpu"
    assert "is left to the CPU" in caplog.text


@pytest.mark.slow
def test_a_heart_that_stretches_has_the_image_of_the_cpu(fake, monkeypatch):
    """Rounding moves the step at which a registration ends, so both images take the device's motion."""
    measure, motions = assembly.measure_breathing, []
    monkeypatch.setattr(
        assembly, "measure_breathing", lambda *given: motions.append(measure(*given)) or motions[0]
    )
    scan, off = (
        patient(stretch=0.2),
        [f"corrections.{name}=false" for name in ("delays", "spikes", "outside")],
    )
    found, wanted = (
        reconstructed(scan, *off, f"device={name}", gating=true_gating(scan, 2)) for name in ("fake", "cpu")
    )
    assert found.facts["corrections"]["motion"]["deformed"]
    assert relative_error(found.image.cpu(), wanted.image) < 1e-3
    on_device, on_cpu = motions
    assert abs(on_device.readouts_mm - on_cpu.readouts_mm).max() < 0.05
    assert (on_device.deformation_mm - on_cpu.deformation_mm).square().mean().sqrt() < 0.3  # of 3 mm


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", ["solver=admm", "experiment=paper", "nufft.toeplitz=always start.image=adjoint"]
)
def test_other_solvers_and_operators(words, fake):
    found, wanted = (
        reconstructed(ball(), *NO_ESTIMATES, *words.split(), f"device={name}") for name in ("fake", "cpu")
    )
    assert relative_error(found.image.cpu(), wanted.image) < 1e-3


@pytest.mark.slow
def test_a_device_with_no_compiler_and_no_cufinufft_runs_and_says_what_is_slow(caplog):
    bins = (torch.arange(200)[:, None] % torch.tensor([2, 1])).numpy()
    scan = ball_scan(recon.Geometry((10,) * 3, (200,) * 3), spokes=200, bins=bins)
    with plugged_in(compiler=None, cufinufft=False), caplog.at_level(logging.WARNING, "recon"):
        found = reconstructed(scan, "nufft=auto", "device=fake", "nufft.toeplitz=auto")
    wanted = reconstructed(scan, "device=cpu", "nufft=torchkbnufft", "nufft.toeplitz=always")
    assert found.facts["toeplitz"]
    assert "torchkbnufft takes its place" in caplog.text
    assert relative_error(found.image.cpu(), wanted.image) < 1e-3


def many_frames():
    return ball_scan(
        spokes=3000,
        bins=(torch.arange(3000)[:, None] // torch.tensor([1, 16]) % torch.tensor([16, 2])).numpy(),
    )


@pytest.mark.slow
def test_a_third_of_the_need_is_kept_to_and_gives_the_same_image(fake, caplog):
    with caplog.at_level(logging.INFO, "recon"):
        wanted = reconstructed(many_frames(), *NO_ESTIMATES, "device=fake").image.cpu()
    budget = float(re.search(r"(\S+) GB needed", caplog.text)[1]) / 3
    gc.collect()
    hardware.reset()
    before = hardware.used
    result = reconstructed(
        many_frames(), *NO_ESTIMATES, "device=fake", f"device_memory_gb={budget + before / 1e9}"
    )
    assert 0.5 < (hardware.peak - before) / (1e9 * budget) <= 1
    assert relative_error(result.image.cpu(), wanted) < 1e-3


@pytest.mark.slow
def test_a_device_that_fills_up_gets_a_lower_budget(fake, caplog):
    wanted = reconstructed(many_frames(), *NO_ESTIMATES, "device=cpu").image
    gc.collect()
    hardware.capacity = hardware.used + 5e6
    with caplog.at_level(logging.WARNING, "recon"):
        result = reconstructed(many_frames(), *NO_ESTIMATES, "device=fake")
    assert "The device ran out of memory. Going on with" in caplog.text
    hardware.reset()
    assert relative_error(result.image.cpu(), wanted) < 1e-3


@pytest.mark.slow
def test_a_device_that_stays_full_ends_with_one_message_and_a_checkpoint(fake, tmp_path, capsys, monkeypatch):
    path, *words = saved(chest(), tmp_path / "scan.npz")
    words += NO_ESTIMATES
    wanted = reconstructed(chest(), "device=cpu", *NO_ESTIMATES).image.abs()
    command, real = ["run", str(path), "-o", str(tmp_path / "out"), *words, *QUIET, "device=fake"], VPAL.step

    def step(self, problem, state):
        if state.iteration == 2 and self.settings.max_iterations == 3:
            hardware.capacity = 0
        real(self, problem, state)

    with monkeypatch.context() as patched:
        patched.setattr(VPAL, "step", step)
        assert main([*command, "output.checkpoint_share=1e6"]) == 1
    told = capsys.readouterr().err
    assert told.count("recon: error:") == 1
    assert "continue from the last checkpoint" in told
    hardware.reset()
    assert main([*command, "output.complex=true"]) == 0
    assert "Resuming from the checkpoint after iteration 2" in capsys.readouterr().err
    assert relative_error(abs(recon.open_run(tmp_path / "out").image[:]), wanted) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bayesian", "gradient"])
def test_tuning_has_the_losses_of_the_cpu(method, fake, tmp_path, monkeypatch):
    # The run that follows the search is an ordinary one.
    monkeypatch.setattr(Job, "finish", lambda self, facts, write: facts["tuning"]["trials"])
    path, *words = saved(chest_scan(fat=0, spokes=600, states=1), tmp_path / "scan.npz")
    words += [f"tuning.method={method}", "tuning.trials=2", "tuning.iterations=2", "corrections.delays=false"]
    losses = []
    for name in ("fake", "cpu"):
        trials = tune(path, tmp_path / name, load_settings(TuneSettings, [*QUIET, *words, f"device={name}"]))
        losses.append([trial["loss"] for trial in trials])
    assert losses[0] == pytest.approx(losses[1], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "mode"), [("maps", "implicit"), ("network", "unrolled")])
def test_training_learns_the_weights_of_the_cpu(model, mode, fake, tmp_path):
    words = ["matrix=10", "simulation.cardiac_frames=2", "simulation.respiratory_frames=2"]
    words += ["training.subjects=[1,3]", "training.iterations=2", "training.sampling_ratio=[0.5]"]
    words += [
        "training.noise=[0.1,0.2]",
        "training.epochs=1",
        f"training.model={model}",
        f"training.mode={mode}",
    ]
    paths = [
        train(tmp_path / name, load_settings(TrainSettings, [*QUIET, *words, f"device={name}"]))
        for name in ("fake", "cpu")
    ]
    found, wanted = (WeightModel.load(path).logarithms.detach() for path in paths)
    assert abs(wanted - WeightModel("fixed", recon.solvers.Regularizer()).logarithms).min() > 0.05
    assert found.tolist() == pytest.approx(wanted.tolist(), abs=0.01)
    learned = [*NO_ESTIMATES, f"weights_file={paths[0]}", "solver.max_iterations=2"]
    image, on_cpu = (reconstructed(ball(), *learned, f"device={name}").image for name in ("fake", "cpu"))
    assert relative_error(image.cpu(), on_cpu) < 2e-3


@pytest.mark.slow
def test_a_model_on_the_device_has_gradients_and_moves_to_the_cpu(fake, tmp_path):
    settings, gating = deforming.settings(device="fake"), true_gating(deforming.scan())
    settings.solver.max_iterations = 2
    # Another test registers on the device, which is slow there.
    motion = recon.estimate_motion(deforming.scan(), gating, deforming.settings())
    model = deforming.build(chosen=settings, gating=gating, coil_maps=true_maps(), motion=motion)
    assert deforming.fully_corrected(model)
    maps, solver = model.data.coil_maps.requires_grad_(), VPAL(model.terms(), model.settings.solver)
    image = model.to_image(solver(model.data, model.from_image(model.to_image(model.x0))))
    image.abs().mean().backward()
    assert image.device.type == maps.grad.device.type == "fake" and maps.grad.cpu().any()
    model.save(tmp_path / "model")
    on_cpu = recon.load_model(tmp_path / "model", device="cpu")
    assert relative_error(on_cpu.to_image(on_cpu.solve()), image.detach().cpu()) < 2e-3
    assert recon.export_bart(model, tmp_path / "bart")[0].stat().st_size


@pytest.mark.slow
def test_the_prior_image_is_made_on_the_device_and_is_that_of_the_cpu(fake):
    found, wanted = (reconstructed(in_two_states(), f"device={each}") for each in (fake, "cpu"))
    assert found.facts["model"]["x0"] == "prior" and found.facts["device"] != "cpu"
    assert relative_error(found.image.cpu(), wanted.image) < 1e-3
