import pytest
import torch
from torch import nn

import recon
from recon.learning import CineDenoiser, Differentiable
from recon.operators import CoilSensing, Framewise, Identity
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Storage
from recon.solvers import ADMM, VPAL, Denoiser, Measurements, Term
from recon.solvers.problem import denoiser
from tests.dense import relative_error
from tests.learning.mine import Small


class Scaling(nn.Module):
    def __init__(self):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(0.5))

    def forward(self, x):
        return self.factor * x.roll(1, 0)


def diagonal_problem():
    torch.manual_seed(0)
    gain, samples = 0.5 + torch.rand(3, 3, 3), torch.randn(1, 3, 3, 6, dtype=torch.complex64)
    data = Measurements.from_operator(Framewise([CoilSensing(gain[None] + 0j)] * 2, (2, 1)), samples)
    return data, gain, torch.stack(samples.split(3, -1)), torch.randn(data.shape, dtype=torch.complex64)


@pytest.mark.parametrize("kind", [VPAL, ADMM])
def test_one_call_gives_the_closed_form_and_its_gradient(kind):
    data, gain, samples, first = diagonal_problem()
    network = Scaling()
    solver = kind(
        [Term(Identity, Denoiser(network), 0.7)],
        kind.Settings(max_iterations=14 if kind is VPAL else 3, tolerance=0),
    )
    wanted = (gain * samples + 0.7 * network(first)) / (gain**2 + 0.7)
    with torch.no_grad():
        assert relative_error(solver(data, first), wanted.detach()) < 1e-4
    solver.settings.max_iterations = 7 if kind is VPAL else 2
    found, closed = (
        torch.autograd.grad(each.abs().sum(), network.factor)[0] for each in (solver(data, first), wanted)
    )
    assert found.item() == pytest.approx(closed.item(), rel=5e-3)
    with pytest.raises(recon.ReconError, match="unrolled"):
        Differentiable(solver, "implicit")(data, first)


@pytest.mark.parametrize(("make", "reach"), [(Small, 2), (lambda: CineDenoiser(4, 1, 4, 1), 4)])
def test_tiles_of_frames_on_disk_give_the_whole_images_result(make, reach, monkeypatch, tmp_path):
    torch.manual_seed(0)
    own, image = Denoiser(make().requires_grad_(False)), torch.randn(3, 2, 30, 13, 21, dtype=torch.complex64)
    for parameter in own.parameters():
        parameter.normal_(0, 0.3)
    monkeypatch.setattr(denoiser, "_TILE_BYTES", 1)
    frames = FrameSet((3, 2), Storage(host_bytes=0, folder=tmp_path))
    images, denoised, sizes = frames.new_store(), frames.new_store(), []
    for frame, values in enumerate(image.flatten(0, 1)):
        images[frame] = values
    with torch.no_grad():
        assert own._reach_and_bytes((3, 2))[0] == reach
        own.network.register_forward_hook(lambda _, given, __: sizes.append(max(given[0].shape)))
        own.renew(frames, images, denoised)
        assert max(sizes) <= 2 * reach + 8
        assert relative_error(denoised.stack().view(image.shape), own(image)) < 1e-5
