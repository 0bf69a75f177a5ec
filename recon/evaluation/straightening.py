"""An image along a curved line of (n, 3) points."""

import numpy as np

from recon.evaluation.sampling import Sampler


def distances_along(line: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))])


def evenly(line: np.ndarray, step_mm: float) -> np.ndarray:
    """The line's points at each ``step_mm`` from its start; at least two."""
    along = distances_along(line)
    wanted = step_mm * np.arange(max(round(along[-1] / step_mm), 1) + 1)
    return np.stack([np.interp(wanted, along, each) for each in line.T], axis=1)


def frames_along(line: np.ndarray, first: np.ndarray | None = None) -> np.ndarray:
    """(n, 2, 3) unit vectors across the line, which twist as little as can be. They start near ``first``."""
    tangents = np.gradient(line, axis=0) + 1e-9
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    across, frames = np.eye(3)[np.abs(tangents[0]).argmin()] if first is None else first, []
    for tangent in tangents:
        across = across - (across @ tangent) * tangent
        across = across / (np.linalg.norm(across) + 1e-12)
        frames.append([across, np.cross(tangent, across)])
    return np.array(frames)


def straightened(
    sample: Sampler, line: np.ndarray, reach: int, pixel_mm: float, first: np.ndarray | None = None
) -> np.ndarray:
    """The (n, across, across) cross-sections, out to ``reach`` pixels from the line."""
    offsets = pixel_mm * np.moveaxis(np.mgrid[-reach : reach + 1, -reach : reach + 1], 0, -1)
    return sample(line[:, None, None] + np.einsum("uvk,nkd->nuvd", offsets, frames_along(line, first)))
