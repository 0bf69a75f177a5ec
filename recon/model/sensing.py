"""The coil maps and the scale of one grid, and the gridded image that they give."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from recon.calibration.coil_fit import magnitude
from recon.calibration.coil_maps import CoilMaps, estimate_maps, of_virtual_coils, resize_maps, with_unit_norm
from recon.calibration.gridding import coil_images, gridded_image, joint_factors
from recon.calibration.heart import BeatingHeart
from recon.errors import ReconError
from recon.io.scan.density import sample_spacing
from recon.io.scan.grids import Grid
from recon.model.layout import ModelLayout
from recon.solvers import Measurements

_BRIGHT_PERCENTILE, _BLOOD_PERCENTILE = 99, 90


@dataclass(frozen=True, eq=False)
class Sensing:
    """How the coils see the layout's grid.

    Attributes
    ----------
    coil_maps, maps
        The estimate as it is handed out, and the maps that the operator takes; None for one uniform coil.
    gain
        (x, y, z) what gives an image the brightness that the user's own maps stand for.
    bright
        The samples were divided by it, so that the heart's blood, or else bright tissue, is about 1.
    scale
        Times a solution, it gives the image in the units of the raw data.
    """

    coil_maps: CoilMaps
    maps: Tensor | None
    gain: Tensor | None
    bright: float
    scale: float


def calibrate(data: Measurements, grid: Grid, layout: ModelLayout, unit_norm: bool) -> tuple[Sensing, Tensor]:
    """Give measurements on ``grid`` their coil maps and their scale. Also returns their gridded image.

    ``grid`` is the layout's, or a coarser one. The user's own maps are taken as they are, unless
    ``unit_norm``.
    """
    factors = joint_factors(data, sample_spacing(grid.trajectory(layout.example).numpy()), layout.device)
    images = cache(lambda: coil_images(data, factors, layout.device))
    compression, wide = layout.channels.matrix / layout.channels.gain, layout.grid
    gain, norm = None, 1.0
    if layout.given_maps is None:
        coarse = maps = None
        if len(compression) > 1:
            coarse = resize_maps(estimate_maps(images()).to(layout.device), grid.matrix)
            maps = (coarse if grid == wide else resize_maps(coarse, wide.matrix)).cpu()
        uniform = torch.ones((), dtype=torch.complex64).expand(1, *wide.matrix)
        coil_maps = CoilMaps(uniform if maps is None else maps, wide, compression)
    else:
        coil_maps = of_virtual_coils(layout.given_maps, compression, wide, images)
        maps, gain, norm = _from_given(coil_maps, wide, images, unit_norm)
        coarse = maps if grid == wide else resize_maps(maps, grid.matrix)
    data.coil_maps = coarse
    gridded = gridded_image(data, factors)
    if coarse is not None and layout.given_maps is not None and not unit_norm:
        gridded /= magnitude(coarse).square_().clamp_(min=0.01).to(data.device)
    bright = _brightness(gridded, grid, layout.heart)
    for frame in data.frames.owned:
        data.frame_samples[frame] = data.frame_samples[frame].div_(bright)
    return Sensing(coil_maps, maps, gain, bright, bright / layout.channels.gain / norm), gridded.div_(bright)


def _from_given(
    given: CoilMaps, grid: Grid, images: Callable[[], Tensor], unit_norm: bool
) -> tuple[Tensor, Tensor | None, float]:
    """The operator's maps, the gain, and the norm that the maps were divided by."""
    largest = max(float(torch.view_as_real(coil).abs().max()) for coil in given.maps)
    if not largest:
        raise ReconError("The coil maps are zero everywhere. Leave them out to have them estimated.")
    # In two steps, as the squares of maps in any unit may not fit single precision.
    norm = largest * float(magnitude(given.maps / largest).max())
    scaled = CoilMaps(given.maps / norm, given.grid)
    if not unit_norm:
        return scaled.on(grid).contiguous(), None, norm
    return *with_unit_norm(scaled, grid, lambda: estimate_maps(images())), norm


def _brightness(gridded: Tensor, grid: Grid, heart: BeatingHeart | None) -> float:
    """Of the heart's blood, or without a heart of the brightest tissue in the header's field of view."""
    values = gridded.abs().cpu()
    if heart is not None and (mask := heart.mask(grid)).any():
        bright = float(np.percentile(values[mask].numpy(), _BLOOD_PERCENTILE))
    else:
        in_view = values if grid.matrix != grid.extent else values[Grid.of(grid.header).within(grid)]
        bright = float(np.percentile(in_view.numpy(), _BRIGHT_PERCENTILE))
    bright = bright or float(values.max())
    if not 0 < bright < math.inf:
        raise ReconError(
            "The scan has no signal within the image's band. Check the trajectory and its units."
        )
    return bright
