"""Denoising for the prior image of a flow scan. It acts on the velocity, and not on the complex signal.

Blood that speeds up turns its signal round a circle, which takes many temporal modes. Its phase takes very
few, and one of them, the main wave, shows where the vessels are.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from recon.calibration.coil_fit import wiener
from recon.calibration.unwrapping import unwrapped_phase
from recon.io.scan.grids import smoothed
from recon.model.shrinkage import WINDOWS, bands
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Store

# From simulated children's hearts.
_BEAT_MODES, _BREATH_MODES, _NOISE_MODES = 6, 2, 4
# How much of the noise's power is taken off the main wave's, and off that of any other mode.
_OF_MAIN, _OF_OTHERS = 1.2, 1.6
# A later mode is fitted as a multiple of the main wave over so many voxels, damped by this share of noise.
_GUIDE_WINDOW, _RIDGE = 1.2, 0.3
_NOISE_WINDOW = 2.0
# The modes are found where the flow has this share of the strongest flow's power.
_FLOWING = 0.05
# Below this share of the blood's signal, a phase is noise.
_DARKEST = 0.1


Filter = Callable[[Tensor], Tensor]


class VelocityModes:
    """The later encodings' differences from the first: each phase's mean and trend over the breath.

    The ``stores`` have all components' gradients, and ``unheld`` is that of ``Flow``.

    Attributes
    ----------
    courses, images
        (frames, courses) orthonormal within each phase, and (phases, courses, differences, x, y, z).
    """

    def __init__(self, frames: FrameSet, stores: list[Store], statics: Tensor, unheld: Tensor) -> None:
        self._frames, self._unheld = frames, unheld
        phases, states = frames.shape
        courses = torch.stack([torch.ones(states), torch.linspace(-1, 1, states)][:states], 1)
        self.courses = (courses / courses.norm(dim=0)).repeat(phases, 1).to(statics.device)
        self.images = statics.new_zeros((phases, self.courses.shape[1], *statics.shape))
        self.images[:, 0] = statics * math.sqrt(states)
        self.gather(stores)

    def gather(self, stores: list[Store]) -> None:
        """Take in what the stores hold."""
        frames, states = self._frames, self._frames.shape[1]
        (first, *others), modes = stores, torch.zeros_like(self.images)
        noisy = torch.zeros_like(modes[:, 0, 0])
        for frame in frames.owned:
            noisy[frame // states].add_(first[frame], alpha=1 / states)
            for index, store in enumerate(others):
                modes[frame // states, :, index].addcmul_(self.courses[frame].view(-1, 1, 1, 1), store[frame])
        self._gathered = [frames.sum_over_processes(modes), frames.sum_over_processes(noisy)]

    def changes(
        self, newton_step: Filter, courses: Tensor, first: Tensor, change: Tensor
    ) -> Sequence[Tensor]:
        """Of each difference's images, given the first encoding's courses and modes, and their own change."""
        frames, (modes, noisy), self._gathered = self._frames, self._gathered, []
        gradients = [*modes.flatten(0, 2), *noisy]
        for gradient, step in zip(gradients, frames.in_turn(newton_step, gradients), strict=True):
            gradient.copy_(step)
        of_phases = courses.unflatten(0, frames.shape).mean(1).to(first.dtype)
        cine = torch.tensordot(of_phases, first, 1).add_(self._unheld)
        noisy += cine
        cine += torch.tensordot(of_phases, change, 1)
        _denoise(modes.add_(self.images), noisy, cine, frames.shape[1])
        # Equal eigenvalues leave a choice, in which all processes must agree.
        return frames.sum_over_processes(modes.mul_(frames.leads)).sub_(self.images).unbind(2)


def _denoise(differences: Tensor, noisy: Tensor, first: Tensor, states: int) -> None:
    """In place, given the first encoding's (phases, x, y, z) before and after it was denoised itself.

    The phase is taken against the ``noisy`` one, which has the same streaks as the later encodings.
    """
    root, noisy, first = math.sqrt(states), noisy[:, None], first[:, None]
    size = first.abs()
    # Times the magnitude, a phase has even noise, and is linear in the object as partial volume is.
    flux = unwrapped_phase((noisy + differences[:, 0] / root).mul_(noisy.conj())).mul_(size * root)
    courses = _principal_courses(flux)
    modes, quiet = torch.tensordot(courses.T, flux, 1), min(_NOISE_MODES, len(flux) // 3)
    noise = smoothed(torch.stack([_band_powers(each) for each in modes[-quiet:]]).mean(0), _NOISE_WINDOW)
    main = _shrunk(modes[0], _OF_MAIN * noise)
    strength = smoothed(main.square().sum(0), _GUIDE_WINDOW) + _RIDGE * noise.sum(0) + 1e-20

    def denoised(mode: Tensor) -> Tensor:
        guided = main * (smoothed((mode * main).sum(0), _GUIDE_WINDOW) / strength)
        return guided + _shrunk(mode - guided, _OF_OTHERS * noise)

    kept = min(_BEAT_MODES, len(flux) - quiet)
    flux = torch.tensordot(courses[:, :kept], torch.stack([main, *map(denoised, modes[1:kept])]), 1)
    angle = flux.div_(root * size.clamp(min=_DARKEST))
    later = torch.complex(angle.cos(), angle.sin()).mul_(first)
    differences[:, 0] = (later - first).mul_(root)
    if differences.shape[1] > 1:
        across, of_breath = 1j * later.sgn(), courses[:, :_BREATH_MODES]
        modes = torch.tensordot(of_breath.T, (differences[:, 1] * across.conj()).real, 1)
        differences[:, 1] = across.mul_(
            torch.tensordot(of_breath, torch.stack(list(map(denoised, modes))), 1)
        )


def _principal_courses(flux: Tensor) -> Tensor:
    """(phases, modes) orthonormal, the strongest first."""
    smooth = smoothed(flux, 1.0)
    power = smooth.square().sum((0, 1))
    flowing = smooth.mul_(power >= _FLOWING * power.max()).flatten(1)
    return torch.linalg.eigh((flowing @ flowing.T).cpu()).eigenvectors.flip(1).to(flux.device)


def _band_powers(mode: Tensor) -> Tensor:
    """(bands, x, y, z) of all encodings together, which share their edges."""
    return torch.stack([band.square().sum(0) for band in bands(mode)])


def _shrunk(mode: Tensor, noise: Tensor) -> Tensor:
    total = torch.zeros_like(mode)
    for band, own, window in zip(bands(mode), noise, WINDOWS, strict=True):
        total += band * wiener(smoothed(band.square().sum(0), window), own)
    return total
