"""Cut a 5D image into cines in radiological orientation, holding one frame at a time."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from recon.errors import ReconError

# The RAS directions that point right and down on the screen.
VIEWS = {
    "Axial": np.array([[-1.0, 0, 0], [0, -1, 0]]),
    "Coronal": np.array([[-1.0, 0, 0], [0, 0, -1]]),
    "Sagittal": np.array([[0, -1.0, 0], [0, 0, -1]]),
}
MOST_PIXELS = 512


@dataclass(frozen=True, eq=False)
class Frames:
    """A 5D image of ``shape`` (x, y, z, cardiac, respiratory) that is ``read`` by (cardiac, respiratory)."""

    read: Callable[[int, int], np.ndarray]
    shape: tuple[int, ...]
    affine: np.ndarray
    cardiac_bin_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Cine:
    """One plane: (cardiac, respiratory, rows, columns) square pixels, and the letters of its left and top edge."""

    name: str
    pixels: np.ndarray
    pixel_mm: float
    left: str
    top: str


@contextmanager
def open_frames(path: str | Path) -> Iterator[Frames]:
    """Open a run's NIfTI. Reading is quick when the cardiac frame varies fastest, as it does in the file."""
    try:
        with nib.openers.ImageOpener(str(path)) as file:
            image = nib.Nifti1Image.from_stream(file.fobj)
            if not 3 <= image.ndim <= 5:
                raise ReconError(f"{path} has {image.ndim} axes. Give the image.nii.gz of a run.")

            def read(*frame: int) -> np.ndarray:
                return np.abs(image.dataobj[(..., *frame[: image.ndim - 3])]).astype(np.float32, copy=False)

            yield Frames(read, (*image.shape, 1, 1)[:5], image.affine, float(image.header["pixdim"][4]))
    except ReconError:
        raise
    except (
        OSError,
        EOFError,
        zlib.error,
        nib.spatialimages.HeaderDataError,
        nib.wrapstruct.WrapStructError,
    ) as error:
        raise ReconError(f"{path} is missing or damaged. Repeat the run to write it again.") from error


def cut_cines(frames: Frames, respiratory_bins: int | None = None) -> list[Cine]:
    """Axial, coronal and sagittal cines through the heart, or the one plane of a 2D image."""
    size, cardiac_bins = np.array(frames.shape[:3]), frames.shape[3]
    centre = find_heart(frames)
    pixel_mm = max(
        nib.affines.voxel_sizes(frames.affine)[size > 1].min(),
        (nib.affines.voxel_sizes(frames.affine) * size).max() / MOST_PIXELS,
    )
    views = VIEWS if size.min() > 1 else _own_view(frames.affine, size)
    grids = {name: _grid(frames.affine, size, centre, view * pixel_mm) for name, view in views.items()}
    bins = (cardiac_bins, respiratory_bins or frames.shape[4])
    pixels = {name: np.zeros((*bins, *grid.shape[1:]), np.float32) for name, grid in grids.items()}
    for respiratory, cardiac in np.ndindex(bins[::-1]):
        volume = frames.read(cardiac, respiratory)
        for name, grid in grids.items():
            plane = ndimage.map_coordinates(volume, grid, order=1, mode="grid-constant")
            pixels[name][cardiac, respiratory] = np.nan_to_num(plane, posinf=0)
    return [
        Cine(name, pixels[name], pixel_mm, _letter(-view[0]), _letter(-view[1]))
        for name, view in views.items()
    ]


def find_heart(frames: Frames) -> np.ndarray:
    """The voxel at the centre of what changes most over the heartbeat; the middle one if nothing does."""
    size, count = np.array(frames.shape[:3]), frames.shape[3]
    if count < 2 or size.min() == 1:
        return size // 2
    step = max(size.max() // 64, 1)
    # The beat's first harmonic leaves out most of the streaks and noise, which differ from frame to frame.
    harmonic = sum(
        frames.read(cardiac, 0)[::step, ::step, ::step] * np.exp(2j * np.pi * cardiac / count)
        for cardiac in range(count)
    )
    power = ndimage.gaussian_filter(np.nan_to_num(np.abs(harmonic), posinf=0) ** 2, 1.0)
    strong = np.where(power > 0.2 * power.max(), power, 0)
    if power.max() <= (1e-6 * np.nanmax(frames.read(count - 1, 0))) ** 2 or not strong.any():
        return size // 2
    return np.rint(step * np.array(ndimage.center_of_mass(strong))).astype(int)


def white_level(cines: list[Cine]) -> float:
    """The intensity to show as white, the same for every plane and frame."""
    return float(np.percentile(np.concatenate([cine.pixels.ravel() for cine in cines]), 99.8)) or 1.0


def to_bytes(pixels: np.ndarray, white: float) -> np.ndarray:
    return np.rint(255 * np.clip(pixels / white, 0, 1)).astype(np.uint8)


def _own_view(affine: np.ndarray, size: np.ndarray) -> dict[str, np.ndarray]:
    """A slice's own axes, swapped and flipped to lie closest to a standard view."""
    own = np.delete(affine[:3, :3].T, size.argmin(), axis=0)
    own = own / np.linalg.norm(own, axis=1, keepdims=True)
    candidates = []
    for (name, view), axes in product(VIEWS.items(), (own, own[::-1])):
        cosines = (view * axes).sum(axis=1)
        candidates.append((np.abs(cosines).sum(), name, axes * np.where(cosines < 0, -1, 1)[:, None]))
    fit, name, axes = max(candidates, key=lambda candidate: candidate[0])
    return {name if fit > 1.99 else f"Oblique {name.lower()}": axes}


def _grid(affine: np.ndarray, size: np.ndarray, centre: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(3, rows, columns) voxel coordinates of a plane through ``centre`` that spans the volume."""
    corners = (np.array(list(product(*[(0, n - 1) for n in size]))) - centre) @ affine[:3, :3].T
    spans = np.rint(corners @ steps.T / (steps**2).sum(axis=1))
    across, down = (np.arange(span.min(), span.max() + 1) for span in spans.T)
    right, below = np.linalg.solve(affine[:3, :3], steps.T).T[..., None, None]
    return centre[:, None, None] + right * across + below * down[:, None]


def _letter(direction: np.ndarray) -> str:
    axis = np.abs(direction).argmax()
    return ("RAS" if direction[axis] > 0 else "LPI")[axis]
