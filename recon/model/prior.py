"""The prior image: the cine in the few temporal modes that hold its signal, each denoised against the rest.

Once the beat and the breath are undone, the frames differ in a few ways only. In their principal modes the
signal gathers in those few, and the last modes hold noise and streaks alone. So the last measure the noise,
place by place, and the first are shrunk against it. No image but this scan's has any part in that.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from recon.calibration.coil_fit import power_of
from recon.io.scan.grids import interpolate, interpolate_at, low_pass, separable, smoothed
from recon.model.flow import Flow
from recon.model.flow_prior import Filter, VelocityModes
from recon.model.shrinkage import Shrinkage, band_powers, principal_courses
from recon.model.signal_model import SignalModel, factors_of
from recon.operators.convolution import convolved, fast_length
from recon.operators.resample import fourier_resize
from recon.runtime.frames import FrameSet
from recon.runtime.storage import Halved, Store
from recon.runtime.vectors import dot, ratio
from recon.solvers import Measurements
from recon.solvers.problem.footprint import wants_mixed_precision
from recon.solvers.problem.problem import loose_tolerance

#: With fewer cardiac phases, none of their modes is free of signal.
FEWEST_PHASES = 6
# The frames' worth of memory that a component takes besides its stores: its modes twice, and the filter. It
# takes so many more for each respiratory phase, and a velocity for each cardiac one.
_HELD_FRAMES, _HELD_OF_STATE, _HELD_OF_VELOCITY = 28, 4, 6

# All that follows is from a cohort of simulated infants, children and adults.
_ROUNDS, _STEP = 3, 0.8
# The modes are found on a grid of this size, which leaves most of the noise out.
_COARSE_SIZE = 24
# Besides the modes of the breath alone.
_SIGNAL_MODES, _NOISE_MODES = 9, 8
# So many modes of the beat are kept however faint they are: they shape systole.
_BEAT_MODES = 4
# Any other holds signal where its power over this many voxels is so many times the noise's.
_NEIGHBOURHOOD, _CLEAR = 1.5, 3.5
# Of the usual density of samples: where the trajectory's band ends, and the least that is divided by.
_BAND_EDGE, _SPARSEST = 0.3, 0.6
# Along each axis, the band fades out between these shares of the grid's. Its two ends meet there, and would
# ripple behind bright fat.
_NYQUIST = 0.8, 1.02
# Without so many voxels more, a filter would wrap the bright chest wall round behind the heart.
_PADDING = 6
# Of two steps that are more nearly parallel than this, the best mixture would be mostly rounding errors.
_INDEPENDENT = 0.01


@dataclass(frozen=True, eq=False)
class Prior:
    """Called with a frame f, it gives the sum over m of ``courses[f, m] * images[m]``.

    ``images`` may have an axis before m, which gives each cardiac phase modes of its own.
    """

    courses: Tensor
    images: Tensor

    def __call__(self, frame: int) -> Tensor:
        images = self.images
        if images.ndim == 5:
            images = images[frame * len(images) // len(self.courses)]
        return torch.view_as_complex(torch.tensordot(self.courses[frame], torch.view_as_real(images), 1))


def held_frames(signal: SignalModel | None, phases: int, states: int) -> int:
    """The memory that ``estimate_priors`` takes for each component, in its frames."""
    of_phase = _HELD_OF_VELOCITY if isinstance(signal, Flow) else 0
    return _HELD_FRAMES + _HELD_OF_STATE * states + of_phase * phases


def estimate_priors(
    data: Measurements,
    statics: Tensor,
    heart: Tensor | None,
    signal: SignalModel | None = None,
    rescale: bool = False,
) -> list[Prior]:
    """Newton steps on the data term from each component's static images, each followed by the shrinkage.

    ``statics`` is (components, states, x, y, z), with one state or all, and ``heart`` is a mask on their
    grid. Without a ``signal``, the one component is the image. ``rescale`` is for data that have changed
    since the static images were made.
    """
    frames, fit = data.frames, _Fit(data, signal)
    frames.each(partial(fit.start_at, statics))
    if rescale:
        statics = statics * fit.rescale()
    stores, linear, velocity = fit.gradients(len(statics)), len(statics), None
    if isinstance(signal, Flow):
        linear, velocity = 1, VelocityModes(frames, stores, statics[1:, 0], signal.unheld.to(data.device))
    parts = [_Modes(data, stores[each], statics[each], heart, fit.newton_step) for each in range(linear)]
    priors = [part.prior for part in parts]
    if velocity:
        priors += [Prior(velocity.courses, each) for each in velocity.images.unbind(2)]
    for done in range(_ROUNDS):
        if done:
            stores = fit.gradients(len(statics))
            if velocity:
                velocity.gather(stores)
            for index, part in enumerate(parts):
                part.step(stores[index])
        changes = list(map(_Modes.change, parts, stores))
        stores.clear()  # the search along the changes needs their memory
        if velocity:
            changes += velocity.changes(fit.newton_step, priors[0].courses, priors[0].images, changes[0])
        fit.move(priors, changes)
        if velocity:  # its changes are not linear, and carried on they exaggerate its change with the breath
            fit.forget_step()
    fit.forget_step()
    # Shrinkage leaves the beat too weak, and with it the ejection fraction. The data tell by how much.
    fit.move(priors[:linear], [part.beat() for part in parts])
    images = [each.images[mode] for each in priors for mode in np.ndindex(each.images.shape[:-3])]
    for image, filtered in zip(images, frames.in_turn(fit.within_band, images), strict=True):
        image.copy_(filtered)
    return priors


class _Modes:
    """A component in its principal modes. A ``store`` comes with gradients, and is left with modes."""

    def __init__(
        self, data: Measurements, store: Store, statics: Tensor, heart: Tensor | None, newton_step: Filter
    ) -> None:
        frames = data.frames
        self._frames, self._newton_step = frames, newton_step
        frames.each(lambda f: store.__setitem__(f, statics[f % len(statics)] + newton_step(store[f])))
        # Were the modes found anew in each round, they would follow the frames whose steps overshoot.
        self._courses = _courses(data, store, heart).to(data.device)
        frames.mix(self._courses.T, store)
        self._kept = kept = _with_signal(frames, store)
        courses = self._courses[:, kept].contiguous()
        of_statics = courses.unflatten(0, (-1, len(statics))).sum(0).T.to(statics.dtype)
        self.prior = Prior(courses, torch.tensordot(of_statics, statics, 1))

    def step(self, store: Store) -> None:
        """From new gradients. Only the modes that are kept, or that measure the noise, need their step."""
        kept, quiet = self._kept, _quiet(self._frames)
        self._frames.mix(self._courses.T, store)

        def step(mode: int) -> None:
            if mode in kept:
                store[mode] = self.prior.images[kept.index(mode)] + self._newton_step(store[mode])
            elif mode in quiet:
                store[mode] = self._newton_step(store[mode])

        self._frames.each(step)

    def change(self, modes: Store) -> Tensor:
        """From the prior's images to these modes, denoised."""
        self._shrink(modes)
        changes = torch.zeros_like(self.prior.images)
        for change, mode in zip(changes, self._kept, strict=True):
            if mode in self._frames.owned:
                change.copy_(modes[mode])
        return self._frames.sum_over_processes(changes)

    def beat(self) -> Tensor:
        """The prior's images, less those that do not change over the beat."""
        beats = torch.tensor([mode >= self._frames.shape[1] for mode in self._kept])
        return self.prior.images * beats.to(self._courses.device).view(-1, 1, 1, 1)

    def _shrink(self, modes: Store) -> None:
        """Each kept mode becomes its change. That is done in place, as this is a run's peak of memory."""
        frames, kept = self._frames, self._kept
        noise = _mean_over(frames, modes, _quiet(frames), band_powers)
        first = _mean_over(frames, modes, range(1), torch.clone)
        for mode in set(frames.owned).difference(kept):
            modes.replace(mode, first[:0].clone())
        shrinkage = Shrinkage(first, noise, frames.count)

        def shrink(mode: int) -> None:
            if mode in kept:
                denoised = shrinkage.of_change(modes[mode]) if mode else shrinkage.mean
                modes[mode] = denoised - self.prior.images[kept.index(mode)]

        frames.each(shrink)


class _Fit:
    """The residual of the data, as the components' prior images grow."""

    def __init__(self, data: Measurements, signal: SignalModel | None) -> None:
        self._data, self._kind = data, Halved if wants_mixed_precision(data) else Store
        self._residuals, self._last_signals = self._new_store(), self._new_store()
        self._last: list[Tensor] = []
        # Its errors are far below the noise, and the solver has the exact transform.
        self._loose = data._with_tolerance(tolerance) if (tolerance := loose_tolerance(data)) else data
        self._band, self._inverse = _band_and_inverse(data)
        self._factors, self._separated = None, None
        if signal is not None:
            self._factors = factors_of(data)
            self._separated = signal.separation(self._factors)

    def start_at(self, statics: Tensor, frame: int) -> None:
        signal = self._loose.forward(frame, self._mixed(statics[:, frame % statics.shape[1]]))
        self._residuals[frame] = self._data.frame_samples[frame] - signal

    def rescale(self) -> float:
        """Multiply the start by the factor that fits the data best, and return that."""
        frames, samples, residuals = self._data.frames, self._data.frame_samples, self._residuals

        def products(frame: int) -> Tensor:
            signal = samples[frame] - residuals[frame]
            return torch.stack([dot(signal, samples[frame]), dot(signal, signal)])

        factor = float(ratio(*frames.total(products)))
        frames.each(lambda f: residuals.__setitem__(f, samples[f] - factor * (samples[f] - residuals[f])))
        return factor

    def gradients(self, components: int) -> list[Store]:
        """For each component, the way in which the residual falls."""
        stores = [self._new_store() for _ in range(components)]

        def set_frame(frame: int) -> None:
            gradient = self._loose.adjoint(frame, self._residuals[frame])
            parts = self._separated(gradient) if self._separated else [gradient]
            for store, part in zip(stores, parts, strict=True):
                store[frame] = part

        self._data.frames.each(set_frame)
        return stores

    def newton_step(self, gradient: Tensor) -> Tensor:
        return convolved(gradient, self._inverse)

    def within_band(self, image: Tensor) -> Tensor:
        return convolved(image, self._band)

    def move(self, priors: list[Prior], changes: list[Tensor]) -> None:
        """Add the mixture of these changes of their images and of the last step that fits the data best.

        Where frames have few spokes, a whole step would overshoot. Without the last one, the steps zigzag.
        """
        frames, residuals = self._data.frames, self._residuals
        signals, last_signals, last = self._new_store(), self._last_signals, self._last
        steps = [replace(prior, images=change) for prior, change in zip(priors, changes, strict=True)]

        def products(frame: int) -> Tensor:
            signals[frame] = signal = self._loose.forward(frame, self._mixed([each(frame) for each in steps]))
            both = [signal, last_signals[frame]] if last else [signal]
            return torch.stack([dot(one, other) for other in (residuals[frame], *both) for one in both])

        share, *momentum = _best_shares(frames.total(products).cpu().view(-1, 2 if last else 1))

        def move(frame: int) -> None:
            signal = signals[frame].mul_(share)
            if momentum:
                signal.add_(last_signals[frame], alpha=momentum[0])
            residuals[frame], signals[frame] = residuals[frame].sub_(signal), signal

        frames.each(move)
        for index, (prior, change) in enumerate(zip(priors, changes, strict=True)):
            change.mul_(share)
            prior.images.add_(change.add_(last[index], alpha=momentum[0]) if momentum else change)
        self._last_signals, self._last = signals, changes

    def forget_step(self) -> None:
        self._last = []

    def _new_store(self) -> Store:
        return self._kind(self._data.frames.storage)

    def _mixed(self, images: Sequence[Tensor] | Tensor) -> Tensor:
        """One frame of the data's image, from the first so many components."""
        if self._factors is None:
            return images[0]
        total = self._factors[0] * images[0]
        for factors, image in zip(self._factors[1:], images[1:], strict=False):
            total.addcmul_(factors, image)
        return total


def _best_shares(products: Tensor) -> list[float]:
    """From the signals' products with the residual, and then with each other. One alone lies in [0, 1]."""
    along, gram = products[0], products[1:]
    if len(along) > 1 and gram.det() > _INDEPENDENT * gram.diagonal().prod():
        shares = torch.linalg.solve(gram, along)
        if shares[0] > 0:
            return shares.tolist()
    return [float(ratio(along[0], gram[0, 0]).clamp(0, 1))]


def _band_and_inverse(data: Measurements) -> tuple[Tensor, Tensor]:
    """In an FFT's order: the trajectory's band, with a soft edge that does not ring, and a Newton step."""
    assert data._sampling is not None
    sampling = data._sampling
    for axis, size in enumerate(data.matrix):
        places = torch.fft.fftfreq(fast_length(size + _PADDING)) * size + size // 2
        sampling = interpolate_at(torch.fft.fftshift(sampling, axis), axis, places)
    usual = float(sampling[sampling > 0.01 * sampling.mean()].median())
    band = smoothed((sampling > _BAND_EDGE * usual).float(), 1.0, "wrap")
    inverse = _STEP * band / sampling.clamp(min=_SPARSEST * usual)
    band *= separable([low_pass((size, 1, 1), *_NYQUIST).flatten() for size in band.shape])
    return band.to(data.device), inverse.to(data.device)


def _courses(data: Measurements, images: Store, heart: Tensor | None) -> Tensor:
    """(frames, modes) orthonormal: each principal course over the beat times each over the breath.

    Both begin with the mean. They are those of the heart as it moves, in which the signal is strongest.
    """
    frames, (x, y, z) = data.frames, (min(size, _COARSE_SIZE) for size in data.matrix)
    coarse = torch.zeros((frames.count, x, y, z), dtype=torch.complex64, device=data.device)

    def reduce_frame(frame: int) -> None:
        coarse[frame] = fourier_resize(data.motion(*divmod(frame, frames.shape[1]))(images[frame]), (x, y, z))

    frames.each(reduce_frame)
    cine = frames.sum_over_processes(coarse).cpu().unflatten(0, frames.shape)
    # What jumps from phase to phase is streaks, which lie mostly along the chest wall.
    noise = smoothed(power_of(cine.diff(2, 0).flatten(0, 1)), 1.0)
    cine = cine * (noise + noise.median()).clamp(min=1e-30).rsqrt()
    if heart is not None and heart.any():
        cine *= interpolate(heart.float(), (x, y, z))
    courses = torch.kron(principal_courses(cine.mean(1)), principal_courses(cine.mean(0)))
    # Equal eigenvalues leave a choice, in which all processes must agree.
    return frames.sum_over_processes(courses * frames.leads)


def _quiet(frames: FrameSet) -> range:
    """The modes that hold only noise: those of the weakest courses over the beat."""
    return range(frames.count - min(_NOISE_MODES, frames.shape[0] // 3 * frames.shape[1]), frames.count)


def _mean_over(frames: FrameSet, modes: Store, which: range, work: Callable[[Tensor], Tensor]) -> Tensor:
    """In every process, whichever of them holds those modes."""
    own = [mode for mode in which if mode in frames.owned]
    parts = frames.in_turn(lambda mode: work(modes[mode]), own or frames.owned[:1])
    return frames.sum_over_processes(reduce(torch.add, parts) * (bool(own) / len(which)))


def _with_signal(frames: FrameSet, modes: Store) -> list[int]:
    """Those of the breath alone, the beat's first, and those whose power stands out most from the noise's."""

    def local_power(image: Tensor) -> Tensor:
        return smoothed(power_of(smoothed(image, 0.5)[None]), _NEIGHBOURHOOD)

    quiet = _quiet(frames)
    noise = smoothed(_mean_over(frames, modes, quiet, local_power), 2 * _NEIGHBOURHOOD).clamp_(min=1e-30)

    def strength(mode: int) -> Tensor:
        excess = (local_power(modes[mode]) / noise - _CLEAR).clamp_(min=0).sum()
        return torch.where(torch.arange(frames.count, device=excess.device) == mode, excess, 0)

    strengths = frames.total(strength).cpu()[: quiet.start]
    states = frames.shape[1]
    strengths[:states] = strengths[::states][: _BEAT_MODES + 1] = math.inf
    if states > 1:
        strengths[states + 1] = math.inf  # how the beat changes with the breath
    strongest = strengths.argsort(descending=True, stable=True)[: states - 1 + _SIGNAL_MODES].tolist()
    return sorted(mode for mode in strongest if strengths[mode] > 0)
