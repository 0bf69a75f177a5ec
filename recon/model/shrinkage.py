"""Empirical Wiener filters for the temporal modes of a cine."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from recon.calibration.coil_fit import power_of, wiener
from recon.io.scan.grids import smoothed

# From a cohort of simulated patients. All lengths are the widths of Gaussians, in voxels.
# Three bands lie between these blurs. Power is averaged over more voxels in the coarser ones.
_BLURS, WINDOWS, _NOISE_WINDOW = (1.9, 0.85), (1.8, 1.45, 1.2), 2.0
# How much of the noise's power is taken off the mean's, and off that of any other mode.
_OF_MEAN, _OF_CHANGE = 1.0, 1.2
# The guides' factors are even over this width, in doubled voxels. This share of the noise damps them.
_GUIDE_WINDOW, _RIDGE = 0.7, 0.0225


def principal_courses(images: Tensor) -> Tensor:
    """(frames, modes) orthonormal and real, of (frames, ...) complex images: the mean, then the strongest."""
    change = torch.view_as_real(images - images.mean(0)).flatten(1).double()
    gram = change @ change.T
    # Adding a constant to every entry makes the mean the first.
    courses = torch.linalg.eigh(gram + gram.trace() + 1).eigenvectors.flip(1)
    return (courses * courses[:, 0].sum().sign()).float().contiguous()


def band_powers(image: Tensor) -> Tensor:
    """(bands + 1, x, y, z) in each band of spatial frequency, and in all together."""
    return torch.stack([power_of(each[None]) for each in (*bands(image), image)])


class Shrinkage:
    """For the modes of so many ``frames``, given the first, and the ``band_powers`` of their noise.

    Attributes
    ----------
    mean
        The first mode, denoised.
    """

    def __init__(self, first: Tensor, noise: Tensor, frames: int) -> None:
        self._noise = smoothed(noise, _NOISE_WINDOW)
        self._phase = (smoothed(first, 1.5) + 1e-20).sgn()
        self.mean = self._shrunk(first, _OF_MEAN)
        image = self.mean / math.sqrt(frames)
        # How the mean changes if it moves a little, if the coils or the field change, and if it is squeezed.
        self._guides = [*_slopes(image), image / 2, 0.5j * image, 2 * (image - smoothed(image, 1))]
        self._ridge = _RIDGE * _halved(self._noise[-1]).clamp(min=1e-20)
        normal = torch.stack([self._products(each) for each in self._guides]).permute(2, 3, 4, 0, 1)
        diagonal = normal.diagonal(0, 3, 4)
        diagonal += (self._ridge + 1e-5 * diagonal.sum(3))[..., None]
        self._inverse = torch.linalg.inv_ex(normal).inverse.permute(3, 4, 0, 1, 2).contiguous()

    def of_change(self, mode: Tensor) -> Tensor:
        """A later mode, denoised.

        What follows the mean's edges is fitted first, as in a guided filter. It has few unknowns, and so
        needs far less evidence than any other change.
        """
        products = self._products(mode)
        factors = (self._inverse * products).sum(1)
        factors *= wiener(smoothed((factors * products).sum(0), _GUIDE_WINDOW), self._ridge)
        guided = torch.zeros_like(mode)
        for factor, guide in zip(factors, self._guides, strict=True):
            guided += interpolate(factor[None, None], mode.shape, mode="trilinear")[0, 0] * guide
        return self._shrunk(mode - guided, _OF_CHANGE).add_(guided)

    def _products(self, image: Tensor) -> Tensor:
        """(guides, x / 2, y / 2, z / 2) local inner products."""
        products = [_halved(each.real * image.real + each.imag * image.imag) for each in self._guides]
        return smoothed(torch.stack(products), _GUIDE_WINDOW)

    def _shrunk(self, image: Tensor, share: float) -> Tensor:
        """Tissue changes mostly in line with the mean's phase, so the part across it is judged apart."""
        total = torch.zeros_like(image)
        for band, noise, window in zip(bands(image), self._noise[:-1], WINDOWS, strict=True):
            parts = torch.view_as_real(band * self._phase.conj()).movedim(-1, 0).contiguous()
            total += torch.complex(*parts.mul_(wiener(smoothed(parts.square(), window), share / 2 * noise)))
        return total.mul_(self._phase)


def bands(image: Tensor) -> Iterator[Tensor]:
    coarser: Tensor | int = 0
    for finer in (*(smoothed(image, width) for width in _BLURS), image):
        yield finer - coarser
        coarser = finer


def _slopes(image: Tensor) -> Iterator[Tensor]:
    for axis, size in enumerate(image.shape):
        ramp = (2j * math.pi * torch.fft.fftfreq(size, device=image.device)).view(-1, *[1] * (2 - axis))
        yield torch.fft.ifft(torch.fft.fft(image, dim=axis) * ramp, dim=axis)


def _halved(values: Tensor) -> Tensor:
    return interpolate(values[None, None], [-(-size // 2) for size in values.shape], mode="trilinear")[0, 0]
