"""How close an image is to a reference."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from recon.errors import ReconError

SSIM_SIGMA, SSIM_RADIUS = 1.5, 5


def relative_error(image: np.ndarray, truth: np.ndarray, mask: np.ndarray | None = None) -> float:
    """|image - truth| / |truth| in the l2 norm, within a ``mask`` over the last axes if one is given."""
    _check_shapes(image, truth, mask)
    frames = np.ndindex(image.shape[: -max(3, 0 if mask is None else mask.ndim)])
    within = ... if mask is None else mask.astype(bool)
    return framewise_relative_error((image[frame][within], truth[frame][within]) for frame in frames)


def framewise_relative_error(pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> float:
    """The relative error over all (frame, true frame) pairs, of which only one need be in memory."""
    misfit = energy = 0.0
    for frame, truth in pairs:
        _check_shapes(frame, truth, None)
        truth = truth.astype(np.result_type(truth, np.float32), copy=False)
        misfit += float(np.square(np.abs(frame - truth)).sum(dtype=np.float64))
        energy += float(np.square(np.abs(truth)).sum(dtype=np.float64))
    if not energy:
        raise ReconError(
            "The true image is zero, so a relative error has no meaning. Check the image and the mask."
        )
    return (misfit / energy) ** 0.5


def ssim(
    image: np.ndarray, reference: np.ndarray, mask: np.ndarray | None = None, data_range: float | None = None
) -> float:
    """Mean structural similarity of two magnitude volumes, or slices, on one scale.

    SSIM = (2 m_a m_b + C1)(2 s_ab + C2) / ((m_a^2 + m_b^2 + C1)(s_a^2 + s_b^2 + C2)), with local moments
    under a Gaussian of 1.5 voxels and 11 taps, C1 = (0.01 L)^2 and C2 = (0.03 L)^2. L is ``data_range``, by
    default the reference's maximum. The mean is over ``mask`` or else all but a border of 5 voxels.
    """
    _check_shapes(image, reference, mask)
    a, b = (np.abs(np.squeeze(volume)).astype(np.float64) for volume in (image, reference))
    if a.ndim > 3 or min(a.shape, default=0) <= 2 * SSIM_RADIUS:
        raise ReconError(
            f"SSIM needs one frame of at least 11 voxels a side, not an array of shape {image.shape}."
        )
    level = b.max() if data_range is None else data_range
    if not level > 0:
        raise ReconError(
            "The reference image is zero or holds NaN, so SSIM has no scale. Check the reference."
        )

    def mean(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(values, SSIM_SIGMA, radius=SSIM_RADIUS)

    mean_a, mean_b = mean(a), mean(b)
    product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    c1, c2 = (0.01 * level) ** 2, (0.03 * level) ** 2
    local = (2 * product + c1) * (2 * (mean(a * b) - product) + c2)
    local /= (squares + c1) * (mean(a * a + b * b) - squares + c2)
    if mask is None:
        return float(local[(slice(SSIM_RADIUS, -SSIM_RADIUS),) * a.ndim].mean())
    return float(local[np.squeeze(mask).astype(bool)].mean())


def _check_shapes(image: np.ndarray, reference: np.ndarray, mask: np.ndarray | None) -> None:
    if image.shape != reference.shape:
        raise ReconError(
            f"The images have the shapes {image.shape} and {reference.shape}. Put them on one grid."
        )
    if mask is not None and mask.shape != image.shape[-mask.ndim :]:
        raise ReconError(
            f"The mask has the shape {mask.shape} and the image {image.shape}. Put them on one grid."
        )
    if mask is not None and not mask.any():
        raise ReconError("The mask is empty. Give one that covers the region to compare.")
