"""The gain on a model's image: the user's own maps, the bias field, and the mask of air."""

from dataclasses import dataclass

from torch import Tensor

from recon.models.layout import ModelLayout
from recon.operators.resample import fourier_resize
from recon.postprocess.bias_field import estimate_bias_field
from recon.postprocess.masking import near_body
from recon.scan.grids import Grid
from recon.scan.resampling import interpolate
from recon.settings import RunSettings

_SIZE = 64


@dataclass(frozen=True, eq=False)
class Brightness:
    """``gain`` is (x, y, z) on the header's grid.

    Attributes
    ----------
    obstacle
        Why no bias field was estimated: ``off``, ``one_channel`` or ``no_heart``.
    limits, air_share
        The bias field's lowest and highest gain, and the share of the volume that is faded out.
    """

    gain: Tensor | None = None
    obstacle: str | None = None
    limits: tuple[float, float] = (1.0, 1.0)
    air_share: float = 0.0


def even_out(
    layout: ModelLayout, static: Tensor, of_maps: Tensor | None, settings: RunSettings
) -> Brightness:
    """From the time-averaged image on the layout's grid, and the gain that the user's maps ask for."""
    header, heart, survey = Grid.of(layout.grid.header), layout.heart, layout.survey
    view = header.within(layout.grid)
    static, of_maps = static[view], None if of_maps is None else of_maps[view]
    if not settings.corrections.shading:
        return Brightness(of_maps, "off")
    if layout.scan.coils == 1:
        return Brightness(of_maps, "one_channel")
    if heart is None:
        return Brightness(of_maps, "no_heart")
    if of_maps is not None:
        # The estimate expects blood of about 1.
        static = static * (of_maps / of_maps[heart.mask(header)].mean().nan_to_num(1).clamp(min=1))
    small = header.coarsened([min(size, _SIZE) for size in header.matrix])
    image = fourier_resize(static, small.matrix).abs().numpy()
    masks = (heart.mask(small, whole).numpy() for whole in (True, False))
    gain = estimate_bias_field(image, *masks).gain(header.matrix)
    limits, air_share = (float(gain.min()), float(gain.max())), 0.0
    # Only oversampled spokes show where the body ends.
    if survey.body is not None and survey.grid and layout.outer_volume not in ("off", "not_oversampled"):
        near = near_body(survey.body, survey.grid, heart, small, layout.scan.geometry.voxel_mm)
        gain *= interpolate(near, header.matrix)
        air_share = float((near < 0.5).float().mean())
    return Brightness(gain if of_maps is None else gain * of_maps, None, limits, air_share)
