"""What differs on a Mac, in a cluster's job and between ranks, shown to the code by stand-ins."""

import sys
from types import SimpleNamespace

import pytest
import torch

from recon.errors import ReconError
from recon.operators import NUFFT, backends
from recon.operators.backends import libraries as openmp
from recon.runtime import machine
from recon.runtime.processes import clear_failure
from tests.dense import fourier_matrix, random_complex, random_trajectory, relative_error


@pytest.fixture
def mac(tmp_path, monkeypatch):
    """The libraries of both wheels."""
    libraries = [tmp_path / "finufft/.dylibs/libomp.dylib", tmp_path / "torch/lib/libomp.dylib"]
    for library in libraries:
        library.parent.mkdir(parents=True)
        library.touch()
    monkeypatch.setattr(openmp, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(
        openmp, "find_spec", lambda name: SimpleNamespace(submodule_search_locations=[tmp_path / name])
    )
    caches = openmp.why_finufft_clashes, backends.load_backend
    for each in caches:
        each.cache_clear()
    yield libraries
    for each in caches:
        each.cache_clear()


@pytest.mark.usefixtures("mac")
def test_with_two_openmp_libraries_finufft_is_never_imported(monkeypatch):
    monkeypatch.setattr(backends, "find_spec", lambda name: name)
    monkeypatch.setitem(sys.modules, "finufft", None)
    k, x = random_trajectory(30, (9, 8, 7)), random_complex(9, 8, 7)
    assert relative_error(NUFFT(k, (9, 8, 7))(x), fourier_matrix(k, (9, 8, 7)) @ x.numpy().ravel()) < 3e-3
    with pytest.raises(ReconError, match="crashes beside torch's on macOS"):
        NUFFT(k, (9, 8, 7), "finufft")(x)


def test_a_link_to_torchs_library_is_no_clash(mac):
    mac[0].unlink()
    mac[0].symlink_to(mac[1])
    assert openmp.why_finufft_clashes() is None


@pytest.mark.parametrize(
    ("line", "root", "limit", "unlimited", "used"),
    [
        ("0::", "", "memory.max", "max", "anon"),
        ("4:cpu,memory:", "memory", "memory.limit_in_bytes", 2**63, "total_rss"),
    ],
)
def test_a_jobs_memory_limit_counts_wherever_it_lies_above_the_process(
    tmp_path, monkeypatch, line, root, limit, unlimited, used
):
    for group, most in {
        "": unlimited,
        "slurm/job_7": 5000,
        "slurm/job_7/task_0": unlimited,
        "slurm/job_8": 1200,
    }.items():
        (folder := tmp_path / root / group).mkdir(parents=True, exist_ok=True)
        (folder / limit).write_text(f"{most}\n")
        (folder / "memory.stat").write_text(f"file 700\n{used} 1000\n")
    (tmp_path / "own").write_text(f"9:pids:/other\n{line}/slurm/job_7/task_0\n")
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_CGROUP_ROOT", tmp_path)
    assert machine.free_bytes() == 4000


@pytest.mark.parametrize(
    ("cause", "error", "message"),
    [
        (
            "[gloo/transport/tcp/pair.cc:534] Connection closed by peer",
            ReconError,
            "one of its processes has died",
        ),
        ("NCCL error: Duplicate GPU detected", ReconError, r"cannot communicate \(NCCL error: Duplicate GPU"),
        ("Timed out waiting 1800000ms for recv", ReconError, r"did not answer in time \(Timed out"),
        ("CUDA out of memory.", RuntimeError, "^CUDA out of memory"),
    ],
)
def test_a_failure_between_ranks_is_called_what_it_is(cause, error, message):
    with pytest.raises(error, match=message), clear_failure():
        raise RuntimeError(cause)


@pytest.mark.parametrize("rank", ["0", "2"])
def test_more_ranks_than_gpus_are_told_how_many_to_start(monkeypatch, rank):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("LOCAL_RANK", rank)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    with pytest.raises(ReconError, match=r"4 ranks .* 2 GPU.*--nproc-per-node=2"):
        machine.choose_device("auto")
