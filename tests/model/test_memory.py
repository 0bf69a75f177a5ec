import shutil
from types import SimpleNamespace

import pytest

import recon
from recon.model import memory
from recon.runtime import machine
from tests.ball import ball_scan, quick_settings
from tests.dense import relative_error
from tests.workflows.test_pipeline import uneven_bins

PATIENT = memory.Size(voxels=192**3, frames=68, coils=5, samples=113_982 * 384, largest_frame=2000 * 384)


@pytest.fixture(autouse=True)
def _fixed_baseline(monkeypatch):
    monkeypatch.setattr(machine, "resident_bytes", lambda: 0.4e9)


def test_the_estimate_of_the_state_is_what_the_solver_holds():
    scan, settings = ball_scan(spokes=1500, bins=uneven_bins()), quick_settings(iterations=1)
    settings.regularizer.respiratory, settings.nufft.toeplitz = 0, "never"
    size = memory.Size(16**3, 5, 1, 1500 * 32, 0)
    measurements = size.samples * (12 + 4 + 8)
    held = recon.reconstruct(scan, settings).solution.state_bytes + measurements
    assert held == pytest.approx(memory.estimate(size, settings).state, rel=0.01)


def test_a_budget_that_leaves_no_room_for_the_state_gives_the_same_image(monkeypatch):
    scan, settings = ball_scan(spokes=1500, bins=uneven_bins()), quick_settings()
    settings.nufft.toeplitz = "never"
    wanted = recon.reconstruct(scan, settings).image
    monkeypatch.setattr(memory, "estimate", lambda *_: memory.Need(state=1e6, fixed=0.9e9, per_worker=0.1e9))
    settings.memory_gb = 1
    solution = (model := recon.build_model(scan, settings)).solve()
    assert solution.frames._file is not None
    assert relative_error(model.to_image(solution), wanted) < 1e-4


def test_a_job_that_cannot_fit_is_refused_with_the_numbers(tmp_path, monkeypatch):
    with pytest.raises(recon.ReconError, match=r"needs at least \d\.\d\d GB .* but 1\.00 GB can be used"):
        memory.make_plan(PATIENT, recon.RunSettings(memory_gb=1), tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2e9))
    with pytest.raises(recon.ReconError, match=r"has only 2\.00 GB free"):
        memory.make_plan(PATIENT, recon.RunSettings(memory_gb=8), tmp_path)


def test_memory_that_an_earlier_run_has_freed_does_not_count_against_the_budget(tmp_path, monkeypatch):
    freed = [5e9]
    monkeypatch.setattr(machine, "resident_bytes", lambda: 0.4e9 + sum(freed))
    monkeypatch.setattr(machine, "return_freed_memory", freed.clear)
    size = memory.Size(32**3, 4, 1, 4000, 1000)
    assert memory.make_plan(size, recon.RunSettings(memory_gb=2, device="cpu"), tmp_path).workers >= 1


@pytest.mark.parametrize(("peak", "least", "most"), [(0, 0.15e9, 0.5e9), (2e9, 1e9, 1.6e9)])
def test_gaps_grow_little_but_for_the_room_under_an_earlier_peak(peak, least, most, tmp_path, monkeypatch):
    held = {"live": 0.4e9, "spokes": 3e9}
    monkeypatch.setattr(machine, "peak_bytes", lambda: peak)
    monkeypatch.setattr(machine, "_SECONDS_BETWEEN_LOOKS", 0)
    monkeypatch.setattr(machine, "resident_bytes", lambda: sum(held.values()))
    monkeypatch.setattr(machine, "return_freed_memory", lambda above_bytes=0: held.pop("gaps", 0))
    size = memory.Size(64**3, 40, 1, 40 * 10_000, 10_000)
    plan = memory.make_plan(size, recon.RunSettings(memory_gb=20, device="cpu"), tmp_path)
    del held["spokes"]
    gaps = []
    for _ in range(40):
        plan.storage.tidy()
        held["gaps"] = held.get("gaps", 0) + 0.1e9
        gaps.append(held["gaps"])
    # Nor is every frame's scratch given back, which would have to be faulted in again.
    assert least < max(gaps) <= most


def test_memory_that_is_in_use_is_not_asked_back_after_every_frame(monkeypatch):
    held, calls = [2e9], []
    monkeypatch.setattr(machine, "_SECONDS_BETWEEN_LOOKS", 0)
    monkeypatch.setattr(machine, "resident_bytes", lambda: sum(held))
    monkeypatch.setattr(machine, "return_freed_memory", lambda: calls.append(held.pop()))
    tidy = machine.Trimmer(limit=1e9, slack=1e9)
    tidy()
    held.append(5e7)
    tidy()
    tidy()
    assert calls == [5e7]


@pytest.mark.parametrize(
    ("per_voxel", "budget", "chosen"), [(2, 100, True), (2, 1.5, False), (0.1, 100, False)]
)
def test_the_convolution_is_chosen_where_it_wins_and_fits(per_voxel, budget, chosen, tmp_path):
    frame = int(per_voxel * 64**3)
    size = memory.Size(64**3, 40, 1, 40 * frame, frame)
    assert (
        memory.make_plan(size, recon.RunSettings(memory_gb=budget, device="cpu"), tmp_path).toeplitz == chosen
    )
