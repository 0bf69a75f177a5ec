"""A cine or a label map that another program wrote, whose header has to be checked."""

from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from recon.errors import ReconError
from recon.io.files import existing, reading
from recon.io.nifti import Image, read_image
from recon.scan.geometry import geometry_of

_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def read_cine(path: str | Path) -> tuple[Image, list[str]]:
    """The image in millimetres, with time on its cardiac axis; and the contradictions in its header.

    Its ``cardiac_bin_s`` is 0 unless the header states a unit of time.
    """
    file = existing(path)
    with reading(file):
        loaded = nib.load(file)
        if not isinstance(loaded, nib.Nifti1Image):
            raise ReconError(f"{file} is not a NIfTI image. Convert it, for example with dcm2niix.")
        header, affine = loaded.header, loaded.affine.copy()
        space, time = header.get_xyzt_units()
    if not (np.isfinite(affine).all() and abs(np.linalg.det(affine)) > 0):
        raise ReconError(f"The affine of {file} gives its voxels no volume. Correct its header.")
    image = read_image(file)
    affine[:3] *= (to_mm := _MILLIMETRES.get(space, 1.0))
    timed = time in ("sec", "msec", "usec") and 0 < image.cardiac_bin_s < np.inf
    image = replace(
        image,
        geometry=geometry_of(affine, image.geometry.matrix),
        cardiac_bin_s=image.cardiac_bin_s if timed else 0.0,
    )
    if image.shape[0] == 1 and not header["descrip"].item().startswith(b"recon"):
        # ITK stores a series of volumes along the fifth axis.
        frame = image.frame
        image = replace(image, shape=image.shape[::-1], cardiac_bin_s=0.0, frame=lambda c, r: frame(r, c))
    used, stated = image.geometry.voxel_mm, to_mm * np.abs(header["pixdim"][1:4])
    if np.allclose(stated, used, rtol=0.01):
        return image, []
    stated_text, used_text = (" x ".join(f"{mm:.3g}" for mm in each) for each in (stated, used))
    return image, [
        f"The header of {file.name} contradicts itself: its voxel sizes are {stated_text} mm, and those "
        f"of its affine {used_text} mm. The affine's are used. Correct the header."
    ]
