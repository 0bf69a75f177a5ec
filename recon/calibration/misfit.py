"""What a static image and its coil maps leave unexplained of bright tissue, fitted coil by coil.

Under a coil's wire the sensitivity turns faster than any estimated map, and the brightest fat lies there.
Beyond the grid, the outer volume has only coarse detail. Both errors stand still, but each frame sees them
along other spokes, and so they would be streaks that flicker across the heart.
"""

import torch
from torch import Tensor

from recon.calibration.coil_fit import power_of, wiener
from recon.calibration.heart import BeatingHeart
from recon.calibration.outer_volume import tapered
from recon.calibration.spoke_store import SpokeStore
from recon.io.scan.grids import Grid, coarser, fast_size, smoothed

# The grid over the header's, where the body reaches beyond that.
_WIDER = 1.5
# Below this many times the median power, it is noise and the heart's own streaks.
_CLEAR = 2.0
# A large grid keeps this share of its band. The rest moved a bright-fat patient's heart error by under 1 %.
_BAND_SHARE, _SMALLEST_SIZE = 0.6, 96


def fit_misfit(
    residual: SpokeStore, grid: Grid, maps: Tensor | None, heart: BeatingHeart
) -> tuple[Grid, Tensor]:
    """A grid, and (coils, x, y, z) images on it, from the spokes less the static images on ``grid``."""
    sizes = zip(grid.matrix, grid.header, strict=True)
    wide = grid.resized([max(m, fast_size(_WIDER * n)) if m > n else n for m, n in sizes])
    wide = coarser(wide, _BAND_SHARE, _SMALLEST_SIZE)
    images, places = _gridded(residual, wide), [wide.positions(axis) for axis in range(3)]
    # In the heart, what the maps can explain is its own detail.
    own = (3 * smoothed(heart.mask(wide, whole=True).to(images.device, torch.float32), 1.5)).clamp_(max=1)
    nearest = [each.round().long() + n // 2 for each, n in zip(places, grid.matrix, strict=True)]
    x, y, z = (each.clamp(0, n - 1) for each, n in zip(nearest, grid.matrix, strict=True))
    coils = torch.ones(1) if maps is None else maps[:, x[:, None, None], y[:, None], z]
    pairs = list(zip(coils.to(images.device), images, strict=True))
    along = sum(coil.conj() * image for coil, image in pairs) * own
    power = torch.zeros(wide.matrix, device=images.device)
    for coil, image in pairs:
        power += power_of(image.sub_(coil * along)[None])
    power = smoothed(power, 1.0)
    margins = [int((each < 0).sum()) for each in nearest]
    faint = _CLEAR * power[*(slice(each, -each or None, 2) for each in margins)].median()
    return wide, tapered(images.mul_(wiener(power, faint)), wide).cpu()


def _gridded(store: SpokeStore, grid: Grid) -> Tensor:
    images = torch.zeros((store.coils, *grid.matrix), dtype=torch.complex64, device=store.device)
    for batch, density in store.batches(store.frames.owned, grid, store.weights_on(grid.header).among_all):
        for coil, image in enumerate(images):
            image += batch.nufft.adjoint(batch.samples(coil).mul_(density))
        del batch, density  # before the next are made
    return store.frames.sum_over_processes(images)
