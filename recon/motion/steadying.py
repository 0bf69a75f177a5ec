"""Before gating: move a patient who shifted back to the start, and level a signal that fades."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.gating.inputs import scan_clock
from recon.gating.startup import startup_readouts
from recon.motion.centres import Centres, Comparison
from recon.motion.steps import cost_of_steps, find_steps, largest_steps, swings
from recon.scan.navigators import find_navigators
from recon.scan.raw import RawScan

log = logging.getLogger(__name__)

_LEAST_SECONDS, _WORTH_A_LOOK, _SHARPENING_PASSES = 10.0, 0.4, 5
# Windows that misfit this many times more than deep breaths do are left out, and the seconds round a shift.
_UNFIT, _IN_MOTION_S = 3.0, 0.2
_LEAST_FADING, _LARGEST_GAIN = 0.05, 2.0


@dataclass(frozen=True, eq=False)
class Steadying:
    """What to do to a scan's readouts.

    Attributes
    ----------
    notes
        ``shifts`` and ``fading``, as ``run.json`` has them.
    shifts_mm, gains
        (readouts, 3) along the geometry's axes, and (readouts,). None where there is nothing to undo.
    unfit
        The readouts that cannot be moved back.
    """

    notes: dict[str, dict[str, Any]]
    shifts_mm: np.ndarray | None = None
    gains: np.ndarray | None = None
    unfit: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    @staticmethod
    def none(reason: str) -> Steadying:
        return Steadying({name: {"applied": False, "note": reason} for name in ("shifts", "fading")})

    def applied_to(self, scan: RawScan) -> RawScan:
        if self.shifts_mm is None and self.gains is None:
            return scan
        return replace(scan, samples=_Steadied(scan, self))


@dataclass(frozen=True, eq=False)
class _Steadied:
    scan: RawScan
    steadying: Steadying

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scan.samples.shape

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        samples, shifts, gains = self.scan.samples[rows], self.steadying.shifts_mm, self.steadying.gains
        factor = np.ones((len(samples), 1), np.float32) if gains is None else gains[rows, None]
        if shifts is not None and shifts[rows].any():
            turn = (2 * np.pi * shifts[rows] / self.scan.geometry.fov_mm).astype(np.float32)
            factor = factor * np.exp(1j * (self.scan.trajectory[rows] @ turn[..., None])[..., 0])
        return samples * factor[:, None]


@torch.no_grad()
def find_steadying(scan: RawScan) -> Steadying:
    """Follow the whole body through a free-running scan, by the middle of k-space of its imaging spokes."""
    time = scan_clock(scan) if scan.bins is None and min(scan.geometry.matrix) > 1 else None
    navigators = None if time is None else find_navigators(scan)
    if time is None or navigators is None:
        return Steadying.none("Only a free-running 3D scan, with SI readouts and a clock, can be followed.")
    rows = np.setdiff1d(np.arange(startup_readouts(scan, navigators.rows), scan.readouts), navigators.rows)
    centres = Centres.read(scan, rows) if np.ptp(time) >= _LEAST_SECONDS else None
    if centres is None:
        return Steadying.none("Too few readouts cross the centre of k-space to follow the body.")

    when = time[centres.rows].mean(1)
    comparison = Comparison(centres, torch.zeros(3))
    positions = comparison.shifts(torch.zeros(3))
    steadying = Steadying({"shifts": {"applied": False, "note": "The patient did not shift."}})
    if find_steps(positions.numpy(), when, _WORTH_A_LOOK):
        # The first model is a blur of all positions.
        for _ in range(_SHARPENING_PASSES):
            comparison = Comparison(centres, positions)
            positions = comparison.shifts(positions)
        breathing, steps = _breaths_and_steps(comparison, positions, when)
        if steps:
            steadying = _moved_back(scan, time, comparison, positions, breathing, steps)
    gains, note = _levelling(comparison.gains(positions).numpy(), when, time)
    return replace(steadying, notes=steadying.notes | {"fading": note}, gains=gains)


def _breaths_and_steps(
    comparison: Comparison, positions: Tensor, when: np.ndarray
) -> tuple[Tensor, list[int]]:
    """The simplest account of the positions.

    Each part is measured well only once the other is known: a brief stay passes for a breath, and a slow
    breath for a stay. So several guesses at the steps are tried, and then the steps that each leads to.
    """

    @cache
    def account(*assumed: int) -> tuple[Tensor, list[int]]:
        breathing = _breathing(comparison, positions, when, list(assumed))
        return breathing, find_steps((positions - breathing).numpy(), when)

    doubtful = find_steps(positions.numpy(), when, _WORTH_A_LOOK)
    accounts = [account(*guess) for guess in ([], largest_steps(positions.numpy(), doubtful), doubtful)]
    accounts = [account(*steps) for _, steps in accounts] + accounts
    return min(accounts, key=lambda each: cost_of_steps((positions - each[0]).numpy(), each[1]))


def _breathing(comparison: Comparison, positions: Tensor, when: np.ndarray, steps: list[int]) -> Tensor:
    """The part of the positions that comes with a change of shape: a breath moves only some of the body."""
    quick = swings(positions.numpy(), when, steps)
    swing = quick @ np.linalg.eigh(quick.T @ quick)[1][:, -1]
    depth = comparison.deformation(positions, torch.from_numpy(swing).float())[:, None]
    # The swing stands in for the noisy depth, which would flatten a plain regression.
    along = float(swing @ swings(depth.numpy(), when, steps)[:, 0])
    return depth * torch.from_numpy(swing @ quick / along).float() if along > 0 else 0 * positions


def _moved_back(
    scan: RawScan,
    time: np.ndarray,
    comparison: Comparison,
    positions: Tensor,
    breathing: Tensor,
    steps: list[int],
) -> Steadying:
    stays, centres = [slice(*ends) for ends in pairwise([0, *steps, len(positions)])], comparison.centres
    longest = max(stays, key=lambda stay: stay.stop - stay.start)
    # The windows at a stay's ends may be in mid-movement.
    places = [(positions - breathing)[stay][1:-1].mean(0) for stay in stays]
    shifts, moving, listed = np.zeros((scan.readouts, 3)), np.zeros(scan.readouts, bool), []
    for step, (before, after) in zip(steps, pairwise(places), strict=True):
        last, first = _turning_point(comparison, step, before + breathing, after + breathing)
        shifts[first:] = (after - places[0]).numpy()
        moving |= (time > time[last] - _IN_MOTION_S) & (time < time[first] + _IN_MOTION_S)
        lps = scan.geometry.axes @ (after - before).numpy()
        listed.append({"time_s": round(float(time[first]), 2), "shift_lps_mm": lps.round(2).tolist()})

    misfits = comparison.misfits(torch.from_numpy(shifts[centres.rows[:, 0]]).float() + places[0] + breathing)
    window = np.searchsorted(centres.rows[1:, 0], np.arange(scan.readouts), side="right")
    unfit = np.flatnonzero(moving | (misfits > _UNFIT * misfits[longest].quantile(0.95)).numpy()[window])
    share, largest = len(unfit) / scan.readouts, np.linalg.norm(shifts, axis=1).max()
    note = (
        f"The patient shifted {len(listed)} time(s), to at most {largest:.1f} mm from the start. The whole "
        f"body was moved back. {share:.1%} of the readouts fit no position, and were left out."
    )
    log.log(logging.WARNING if share > 0.1 else logging.INFO, "%s", note)
    facts = {"applied": True, "note": note, "shifts": listed, "share_left_out": share}
    return Steadying({"shifts": facts}, shifts, unfit=unfit)


def _turning_point(comparison: Comparison, step: int, before: Tensor, after: Tensor) -> tuple[int, int]:
    """Near a step, the last readout that was seen at the one place, and the first at the other."""
    near = slice(max(0, step - 3), step + 3)
    earlier = (comparison.agreement(before).abs() - comparison.agreement(after).abs())[near].flatten()
    last, rows = int(earlier.cumsum(0)[:-1].argmax()), comparison.centres.rows[near].ravel()
    return int(rows[last]), int(rows[last + 1])


def _levelling(
    strengths: np.ndarray, when: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray | None, dict[str, Any]]:
    """Gains that bring a smooth course of the signal's strength to its mean."""
    course, kept = np.polynomial.Polynomial([0.0]), strengths > 0
    logs = np.log(np.where(kept, strengths, 1))
    for _ in range(2):
        if kept.sum() > 8:
            course = np.polynomial.Polynomial.fit(when[kept], logs[kept], 3)
            kept &= abs(logs - course(when)) <= 3 * np.std((logs - course(when))[kept])
    level = course(time.clip(when[0], when[-1]))
    lost = float(1 - np.exp(level[-1] - level[0]))
    if np.ptp(level) < max(_LEAST_FADING, 2 * np.std((logs - course(when))[kept]) if kept.any() else 0):
        return None, {"applied": False, "note": "The signal kept its strength.", "share_lost": lost}
    change = f"faded by {lost:.0%}" if lost > 0 else f"grew by {-lost:.0%}"
    note = f"The signal {change} over the scan, and was levelled to its mean, by one gain for the whole body."
    log.info("%s", note)
    gains = np.exp(level.mean() - level).clip(1 / _LARGEST_GAIN, _LARGEST_GAIN).astype(np.float32)
    return gains, {"applied": True, "note": note, "share_lost": lost}
