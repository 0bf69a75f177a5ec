"""How the heart moves with the breath, from one image of each respiratory state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from recon.motion.registration import edges, find_deformation, find_translation, misfit, sampled, smoothed
from recon.scan.resampling import translated

# The heart must travel this far, and that must explain this share of how the deepest state differs.
_LEAST_TRAVEL_MM, _LEAST_EXPLAINED = 1.0, 0.4
# The same for what a shift leaves over.
_LEAST_DEFORMATION_MM, _LEAST_EXPLAINED_BY_DEFORMATION = 1.0, 0.4
_ROUND_HEART_MM, _WALL_MM, _NEIGHBOURHOOD_MM = 6.0, 8.0, 6.0


@dataclass(frozen=True, eq=False)
class Breath:
    """The heart's displacement from end-expiration, in mm along the images' axes.

    Attributes
    ----------
    readouts_mm, states_mm
        (readouts, 3) for each readout, and (states, 3) the mean in each state.
    moving
        (x, y, z) 1 where tissue moves with the heart, and 0 where it clearly stands still.
    deformation_mm
        (states, 3, x, y, z) u, such that a state, once shifted back, is end-expiration's image at p + u(p).
        None where the shift is all that the data support.
    deformation_rms_mm
        Its size in the heart in the deepest state, whether it is supported or not.
    """

    readouts_mm: np.ndarray
    states_mm: np.ndarray
    moving: Tensor
    deformation_mm: Tensor | None = None
    deformation_rms_mm: float | None = None


def measure_breath(
    images: Sequence[Tensor],
    beating: Tensor,
    voxel_mm: np.ndarray,
    signal: np.ndarray,
    states: np.ndarray,
    may_deform: bool = True,
) -> Breath | str:
    """The heart's motion, or why the data support none.

    Parameters
    ----------
    images, beating
        The (x, y, z) magnitude of each state, and which voxels beat.
    signal, states
        (readouts,) the respiratory signal, and the state; -1 for a readout that is not used.
    """
    heart = (3 * smoothed(beating.float(), _ROUND_HEART_MM / voxel_mm)).clamp(max=1)
    outlines, shifts = [edges(image, voxel_mm) for image in images], [torch.zeros(3)]
    for outline in outlines[1:]:
        shifts.append(find_translation(outlines[0], outline, heart, shifts[-1]))
    measured = torch.stack(shifts).numpy() * voxel_mm
    travel = np.linalg.norm(measured[-1])
    if travel < _LEAST_TRAVEL_MM:
        return f"The heart moves only {travel:.1f} mm between the respiratory states."
    left, before = (misfit(outlines[0], outlines[-1], heart, each) for each in (shifts[-1], shifts[0]))
    if left > (1 - _LEAST_EXPLAINED) * before:
        return "No shift of the heart explains how the respiratory states differ."

    readouts_mm, states_mm = _along_the_signal(measured, signal, states)
    first, last = outlines[0], outlines[-1]
    moving = torch.maximum(_moving(last - first, sampled(last, shifts[-1]) - first, voxel_mm), heart)
    if not may_deform:
        return Breath(readouts_mm, states_mm, moving)
    back = [translated(each, -mm / voxel_mm).real for each, mm in zip(outlines, states_mm, strict=True)]
    fields, size = _deformation(back, heart, voxel_mm)
    if fields is None:
        return Breath(readouts_mm, states_mm, moving, None, size)
    # What only the deformation explains moves with the heart too.
    moving = torch.maximum(moving, _moving(last - first, back[-1] - sampled(first, fields[-1]), voxel_mm))
    return Breath(readouts_mm, states_mm, moving, _in_mm(fields, voxel_mm), size)


def _along_the_signal(
    measured: np.ndarray, signal: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A parabola in the signal whose means over the states are the measured ones; straight beyond them."""
    members = [states == state for state in range(len(measured))]
    low, high = (signal[members[end]].mean() for end in (0, -1))
    level = (signal - low) / (high - low)
    inside = level.clip(0, 1)
    basis = np.stack([np.ones_like(level), level, inside * (2 * level - inside) - level], 1)
    means = np.stack([basis[each].mean(0) for each in members])
    # A little stiffness, as the first states lie close together.
    coefficients = np.linalg.solve(means.T @ means + np.diag([0, 0, 2e-3]), means.T @ measured)
    return (basis - means[0]) @ coefficients, (means - means[0]) @ coefficients


def _moving(left_if_still: Tensor, left_if_moving: Tensor, voxel_mm: np.ndarray) -> Tensor:
    """From what each assumption leaves of the difference between two states."""
    width = _NEIGHBOURHOOD_MM / voxel_mm
    if_still, if_moving = (smoothed(each.square(), width) for each in (left_if_still, left_if_moving))
    # Where there are no edges, either will do.
    still = (if_moving - if_still) / (if_moving + if_still + if_moving.median() + 1e-30)
    return smoothed(1 - (3 * still - 0.5).clamp(0, 1), width / 2)


def _deformation(outlines: list[Tensor], heart: Tensor, voxel_mm: np.ndarray) -> tuple[Tensor | None, float]:
    """Each state's field in voxels, if the data support them, and the deepest one's size in mm."""

    def size(field: Tensor) -> float:
        return float(((heart * _in_mm(field, voxel_mm).square()).sum() / heart.sum()).sqrt())

    trial = find_deformation(outlines[-1], outlines[0], heart, voxel_mm, cautious=True)
    left, before = (misfit(outlines[-1], outlines[0], heart, each) for each in (trial, torch.zeros(3)))
    if size(trial) < _LEAST_DEFORMATION_MM or left > (1 - _LEAST_EXPLAINED_BY_DEFORMATION) * before:
        return None, size(trial)
    # The wall and the coronary arteries lie beyond what beats, and must be registered too.
    whole = (3 * smoothed(heart, _WALL_MM / voxel_mm)).clamp(max=1)
    fields = [find_deformation(each, outlines[0], whole, voxel_mm) for each in outlines[1:]]
    return torch.stack([0 * trial, *fields]), size(fields[-1])


def _in_mm(field: Tensor, voxel_mm: np.ndarray) -> Tensor:
    return field * torch.from_numpy(voxel_mm).float().view(3, 1, 1, 1)
