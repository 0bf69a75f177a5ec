import torch

from recon.model.static import faint_detail
from tests.dense import random_complex

NOISE = 0.01 * random_complex(32, 32, 32).to(torch.complex64)


def test_faint_detail_is_the_fine_part_of_noise():
    spectrum, wanted = torch.fft.fftn(faint_detail(NOISE)), torch.fft.fftn(NOISE)
    torch.testing.assert_close(spectrum[12:21], wanted[12:21], atol=1e-4, rtol=0)
    assert spectrum[:4, :4, :4].abs().max() < 1e-4
    assert not faint_detail(0 * NOISE).any()


def test_a_bright_vessel_is_no_faint_detail():
    vessel = torch.zeros_like(NOISE)
    vessel[:, 9, 20] = 1
    assert faint_detail(vessel + NOISE)[:, 9, 20].abs().max() < 0.02
