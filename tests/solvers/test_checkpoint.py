import errno
import json
import signal

import numpy as np
import pytest
import torch

from recon.errors import ReconError
from recon.solvers import ADMM, VPAL, PaperVPAL, checkpoint, solve
from recon.solvers.checkpoint import Checkpoint
from tests.dense import relative_error
from tests.solvers.small import small_problem
from tests.solvers.test_steps import solver_of

ALWAYS = 1e9


def run(folder, kind=VPAL, stop_after=None, share=ALWAYS, **options):
    steps = []

    def should_stop(_, history):
        steps.append(len(history))
        return len(history) == stop_after

    data = small_problem(dtype=torch.complex64, **options).data
    saved = folder and Checkpoint(folder, share)
    return solve(solver_of(kind, iterations=6), data, checkpoint=saved, should_stop=should_stop), steps


@pytest.mark.parametrize("kind", [VPAL, PaperVPAL, ADMM])
def test_a_resumed_solve_gives_the_unbroken_image(kind, tmp_path):
    run(tmp_path, kind, stop_after=3)
    resumed, steps = run(tmp_path, kind)
    unbroken = run(None, kind)[0]
    assert steps == [4, 5, 6]
    assert torch.equal(resumed.image, unbroken.image)
    assert [each.objective for each in resumed.history] == [each.objective for each in unbroken.history]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["iteration6", "manifest.json"]


def test_of_a_large_state_only_the_image_is_kept(tmp_path, monkeypatch):
    run(tmp_path / "whole", stop_after=3)
    monkeypatch.setattr(checkpoint, "_LARGEST_WHOLE_BYTES", 0)
    begun = run(tmp_path / "image", stop_after=3)[0]

    def size(name):
        return sum(
            each.nbytes for file in (tmp_path / name).rglob("*.npz") for each in np.load(file).values()
        )

    assert size("image") < min(0.52 * begun.image.nbytes, size("whole") / 10)
    resumed, steps = run(tmp_path / "image")
    afresh = solve(solver_of(VPAL, iterations=3), small_problem(dtype=torch.complex64).data, begun.image)
    assert steps == [4, 5, 6]
    assert relative_error(resumed.image, afresh.image) < 2e-4 < relative_error(begun.image, afresh.image) / 10


def test_it_resumes_with_another_normal_operator(tmp_path):
    run(tmp_path, stop_after=3, toeplitz=True)
    resumed, steps = run(tmp_path)
    assert steps == [4, 5, 6]
    assert relative_error(resumed.image, run(None)[0].image) < 1e-3


def test_ctrl_c_saves_the_iteration_under_way(tmp_path):
    data = small_problem(dtype=torch.complex64).data
    with pytest.raises(KeyboardInterrupt):
        solve(
            solver_of(VPAL, iterations=6),
            data,
            checkpoint=Checkpoint(tmp_path, share=0),
            should_stop=lambda *_: signal.raise_signal(signal.SIGINT),
        )
    assert run(tmp_path)[1] == [3, 4, 5, 6]


def test_a_full_disk_leaves_the_previous_checkpoint(tmp_path, monkeypatch, caplog):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(tmp_path, stop_after=2)
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fail)
        assert run(tmp_path, stop_after=4)[1] == [3, 4]
    assert "No space left" in caplog.text
    assert sorted(path.name for path in tmp_path.iterdir()) == ["iteration2", "manifest.json"]
    assert torch.equal(run(tmp_path)[0].image, run(None)[0].image)


@pytest.mark.parametrize("damage", [lambda raw: raw[:200], lambda raw: raw[:250] + b"\xff\x01" + raw[252:]])
def test_a_damaged_checkpoint_is_not_used(damage, tmp_path):
    run(tmp_path, stop_after=2)
    file = tmp_path / "iteration2/frame3.npz"
    file.write_bytes(damage(file.read_bytes()))
    assert run(tmp_path)[1] == [1, 2, 3, 4, 5, 6]


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text(json.dumps({"format_version": 5}))
    with pytest.raises(ReconError, match="later release"):
        run(tmp_path)


def test_the_checkpoint_of_a_problem_that_has_changed_gives_only_its_image(tmp_path):
    begun = run(tmp_path, stop_after=3)[0]
    data = small_problem(dtype=torch.complex64).data
    for frame in data.frames.owned:
        data.root_weights[frame], data.frame_samples[frame] = (
            2 * data.root_weights[frame],
            2 * data.frame_samples[frame],
        )
    resumed = solve(solver_of(VPAL, iterations=6), data, checkpoint=Checkpoint(tmp_path, ALWAYS))
    assert torch.equal(resumed.image, solve(solver_of(VPAL, iterations=3), data, begun.image).image)
    assert [each.seconds for each in resumed.history[:3]] == [each.seconds for each in begun.history]
    assert resumed.stop_reason == "max_iterations"
