"""The chambers of a whole image in each respiratory state, with their verdicts.

torch is loaded only when there is something to outline.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.typing import ArrayLike

from recon.errors import ReconError
from recon.evaluation.cavity import Cavity
from recon.evaluation.doubts import doubts_of
from recon.evaluation.sampling import require_inside, vector
from recon.evaluation.views import HeartAxes
from recon.io.parts import CHAMBERS, VENTRICLES

# With coarser pixels no wall shows.
_COARSEST_MM = 10.0


@dataclass(frozen=True, eq=False)
class OutlinedBeat:
    """The cavity in each cardiac frame, None where it has no outline; and why these may be wrong."""

    cavities: tuple[Cavity | None, ...]
    doubts: tuple[str, ...]

    @property
    def volumes_ml(self) -> np.ndarray:
        return np.array([cavity.volume_ml if cavity else np.nan for cavity in self.cavities])

    @property
    def phases(self) -> tuple[int, int]:
        """End-diastole and end-systole."""
        return int(np.nanargmax(self.volumes_ml)), int(np.nanargmin(self.volumes_ml))

    @property
    def fullest(self) -> Cavity:
        return max(filter(None, self.cavities), key=lambda cavity: cavity.volume_ml)


@dataclass(frozen=True, eq=False)
class OutlinedPart:
    """A chamber, or the left ventricle's wall.

    Attributes
    ----------
    source
        ``found``, ``point``, ``seed``, ``frame`` or ``mask``.
    point
        The one that was given, or else its middle.
    states
        From end-expiration on.
    """

    source: str
    point: np.ndarray
    states: list[OutlinedBeat]

    @property
    def beat(self) -> OutlinedBeat:
        """At end-expiration."""
        return self.states[0]


@dataclass(frozen=True, eq=False)
class Findings:
    """What was outlined, by the keys of ``PARTS``. The ``notes`` cast no doubt on the volumes."""

    parts: dict[str, OutlinedPart]
    notes: list[str] = field(default_factory=list)

    @property
    def axes(self) -> HeartAxes:
        """Those of the first chamber that there is. The views are as large as the longer ventricle needs."""
        fullest = {name: self.parts[name].beat.fullest for name in CHAMBERS if name in self.parts}
        first = next(iter(fullest.values()))
        shapes = [each.shape for name, each in fullest.items() if name in VENTRICLES] or [first.shape]
        return HeartAxes.along(first.centre, first.long_axis, length_mm=2 * np.linalg.eigvalsh(shapes).max())


def outlined(
    cine: np.ndarray,
    other_states: Iterable[np.ndarray],
    affine: np.ndarray,
    point: ArrayLike | None = None,
    seeds: Mapping[str, ArrayLike] | None = None,
    drawn: dict[str, Cavity] | None = None,
    frame: int = 0,
) -> Findings:
    """Outline the heart of ``cine``, which is end-expiration, and follow it through all respiratory states.

    Parameters
    ----------
    point
        In the left ventricle. It only confirms which pool is meant.
    seeds
        A point in each of some chambers, which names it.
    drawn
        A reader's outlines.
    frame
        The cardiac frame of the seeds and the outlines.
    """
    from recon.evaluation.heart import Heart

    check_cine(cine)
    if min(cine.shape[1:]) < 4:
        raise ReconError(f"Volumes need a 3D image, not frames of shape {cine.shape[1:]}.")
    if (pixel_mm := np.median(voxel_sizes(affine))) > _COARSEST_MM:
        raise ReconError(f"Voxels of {pixel_mm:.0f} mm are too coarse to show a heart. Give a finer image.")
    seeded = {name: vector(at, f"seed {name}") for name, at in (seeds or {}).items()}
    points = seeded if point is None else {"lv": vector(point, "point in the cavity")}
    for at in points.values():
        require_inside(at, cine.shape[1:], affine)
    heart = Heart(cine, affine, None if point is None else points["lv"], seeded, drawn or {}, frame)
    beats = [heart.in_heartbeat(cine), *(heart.in_heartbeat(each, displaced=True) for each in other_states)]
    parts = {}
    for name in beats[0]:
        source = (
            "frame"
            if name in (drawn or ())
            else "seed"
            if name in seeded
            else "point"
            if name in points
            else "found"
        )
        states = [OutlinedBeat(*beat[name]) for beat in beats]
        parts[name] = OutlinedPart(source, points.get(name, states[0].fullest.centre), states)
    return judged(Findings(parts, heart.notes), parts, cine.shape[1:], affine)


def judged(findings: Findings, names: Iterable[str], matrix: tuple[int, ...], affine: np.ndarray) -> Findings:
    """Add to these chambers the doubts that hold whoever drew them."""
    apical = findings.axes.apical
    for name in set(names) & set(CHAMBERS):
        states = findings.parts[name].states
        for state, beat in enumerate(states):
            doubts = (*doubts_of(name, beat.cavities, apical, matrix, affine), *beat.doubts)
            states[state] = OutlinedBeat(beat.cavities, doubts)
    return findings


def check_cine(cine: np.ndarray) -> None:
    if cine.ndim != 4 or len(cine) < 2:
        raise ReconError(
            f"An ejection fraction needs at least 2 frames as (cardiac, x, y, z), not the shape {cine.shape}."
        )
