"""Cut a 5D image into cines in radiological orientation, holding one frame at a time."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from recon.io.nifti import Image
from recon.io.scan.geometry import VIEWS, Geometry, nearest_view

MOST_PIXELS = 512
#: The heart is looked for on a grid of one to two times this size.
COARSE_SIZE = 48


@dataclass(frozen=True, eq=False)
class PlaneCine:
    """One plane, as square (cardiac, respiratory, rows, columns) pixels, with the letters of two edges."""

    name: str
    pixels: np.ndarray
    pixel_mm: float
    left: str
    top: str


def cut_cines(
    image: Image, respiratory_bins: int | None = None, aim: np.ndarray | None = None
) -> list[PlaneCine]:
    """Axial, coronal and sagittal cines through the RAS point ``aim`` or the heart; one for a 2D image."""
    geometry = image.geometry
    size, affine = np.array(geometry.matrix), geometry.affine
    centre = find_heart(image) if aim is None else _nearest_voxel(geometry, aim)
    pixel_mm = max(finest_mm(geometry), np.max(geometry.voxel_mm * (size - 1)) / MOST_PIXELS)
    views = views_of(geometry)
    grids = {name: _grid(affine, size, centre, view * pixel_mm) for name, view in views.items()}
    bins = (image.shape[0], respiratory_bins or image.shape[1])
    pixels = {name: np.zeros((*bins, *grid.shape[1:]), np.float32) for name, grid in grids.items()}
    for respiratory, cardiac in np.ndindex(bins[::-1]):
        volume = np.abs(image.frame(cardiac, respiratory))
        for name, grid in grids.items():
            plane = ndimage.map_coordinates(volume, grid, order=1, mode="grid-constant")
            pixels[name][cardiac, respiratory] = np.nan_to_num(plane, posinf=0)
    return [
        PlaneCine(name, pixels[name], pixel_mm, edge_letter(-view[0]), edge_letter(-view[1]))
        for name, view in views.items()
    ]


def _nearest_voxel(geometry: Geometry, point: np.ndarray) -> np.ndarray:
    index = np.rint(apply_affine(np.linalg.inv(geometry.affine), point))
    return np.clip(index, 0, np.array(geometry.matrix) - 1).astype(int)


def find_heart(image: Image) -> np.ndarray:
    """The voxel at the centre of what changes most over the heartbeat; the middle one if nothing does."""
    size, count = np.array(image.geometry.matrix), image.shape[0]
    step = np.maximum(size // COARSE_SIZE, 1)
    thinned = tuple(slice(None, None, each) for each in step)
    frames = (np.nan_to_num(np.abs(image.frame(cardiac, 0)[thinned]), posinf=0) for cardiac in range(count))
    centre = beating_centre(frames, count) if size.min() > 1 else None
    return size // 2 if centre is None else np.rint(step * centre).astype(int)


def beating_centre(frames: Iterable[np.ndarray], count: int) -> np.ndarray | None:
    """The fractional index of what changes most over ``count`` cardiac frames; None if nothing does."""
    if count < 2:
        return None
    harmonic = _beat_harmonic(frames, count)
    if not harmonic.any():
        return None
    harmonic /= np.abs(harmonic).max()
    # Ventricles and atria move in opposite phase, and the ventricles move more blood.
    swing = (harmonic * np.exp(-0.5j * np.angle(np.sum(harmonic**2)))).real
    power = ndimage.gaussian_filter(np.maximum(swing * np.copysign(1, np.sum(swing**3)), 0) ** 2, 1.0)
    return np.array(ndimage.center_of_mass(power * (power > 0.2 * power.max())))


def _beat_harmonic(frames: Iterable[np.ndarray], count: int) -> np.ndarray:
    """The complex first harmonic of ``count`` (x, y, z) frames, faded out where they merely flicker.

    It holds most of a heart's change, while streaks and noise spread theirs over all harmonics.
    """
    harmonic, total, squares = np.zeros((), complex), np.zeros(()), np.zeros(())
    for cardiac, frame in enumerate(frames):
        volume = frame.astype(np.float64)
        harmonic = harmonic + volume * np.exp(2j * np.pi * cardiac / count) / count
        total, squares = total + volume / count, squares + volume**2 / count
    beat, change = (
        ndimage.gaussian_filter(each, 1.2) for each in (2 * abs(harmonic) ** 2, squares - total**2)
    )
    share = np.minimum(beat / np.maximum(change, 1e-12 * squares.max() or 1), 1)
    # Signal from outside the grid piles up on its rim, and can swing slowly there too.
    inner = np.zeros(share.shape)
    inner[tuple(slice(2, -2) if size >= 16 else slice(None) for size in share.shape)] = 1
    return harmonic * share**2 * inner * (abs(harmonic) > 1e-6 * total.max())


def white_level(cines: list[PlaneCine]) -> float:
    """What to show as white, in every plane and frame. Fat must not leave the heart dark."""
    pixels = np.concatenate([cine.pixels.reshape(len(cine.pixels), -1) for cine in cines], 1)
    change, brightest = np.ptp(pixels, axis=0), pixels.max(0)
    beating = brightest[change >= 0.5 * change.max()].max()
    return float(min(np.percentile(pixels, 99.8), 1.2 * beating)) or 1.0


def to_bytes(pixels: np.ndarray, white: float) -> np.ndarray:
    return np.rint(255 * np.clip(pixels / white, 0, 1)).astype(np.uint8)


def finest_mm(geometry: Geometry) -> float:
    """The shortest side of a voxel. The thickness of a single slice does not count."""
    return float(min(geometry.voxel_mm[np.array(geometry.matrix) > 1], default=geometry.voxel_mm[0]))


def views_of(geometry: Geometry) -> dict[str, np.ndarray]:
    """The three standard views, or the one plane of a 2D image."""
    size = np.array(geometry.matrix)
    return VIEWS if size.min() > 1 else dict([nearest_view(geometry.affine, int(size.argmin()))])


def _grid(affine: np.ndarray, size: np.ndarray, centre: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(3, rows, columns) voxel coordinates of a plane through ``centre`` that spans the volume."""
    corners = (np.array(list(product(*[(0, n - 1) for n in size]))) - centre) @ affine[:3, :3].T
    spans = np.rint(corners @ steps.T / (steps**2).sum(axis=1))
    across, down = (np.arange(span.min(), span.max() + 1) for span in spans.T)
    right, below = np.linalg.solve(affine[:3, :3], steps.T).T[..., None, None]
    return centre[:, None, None] + right * across + below * down[:, None]


def edge_letter(direction: np.ndarray) -> str:
    axis = np.abs(direction).argmax()
    return ("RAS" if direction[axis] > 0 else "LPI")[axis]
