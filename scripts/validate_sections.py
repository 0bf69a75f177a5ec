"""Set recon's sections of the great arteries beside those of the experts' labels in HVSMR-2.0.

python scripts/validate_sections.py FOLDER    # with heart04.nii.gz, heart04_labels.nii.gz and so on
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

from recon.errors import ReconError
from recon.evaluation.sections import follow_section

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/phantoms"))
from whole_hearts import write_cine

ARTERIES, APART_MM, LEAST_RADIUS_MM, PIXEL_MM = {5: "aorta", 6: "pulmonary artery"}, 15, 3, 0.25


def places(label: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The deepest voxel, then others along the skeleton, each with the label's direction. Voxels are 1 mm."""
    depth = ndimage.distance_transform_edt(np.pad(label, 1))[1:-1, 1:-1, 1:-1]
    skeleton = np.argwhere(skeletonize(ndimage.gaussian_filter(label * 1.0, 1) > 0.5))
    taken: list[np.ndarray] = []
    deepest = np.array(np.unravel_index(depth.argmax(), depth.shape))
    for voxel in [deepest, *skeleton[np.argsort(-depth[*skeleton.T], kind="stable")]]:
        if depth[*voxel] >= LEAST_RADIUS_MM and all(np.linalg.norm(voxel - at) > APART_MM for at in taken):
            taken.append(voxel)
            near = skeleton[np.linalg.norm(skeleton - voxel, axis=1) < max(1.5 * depth[*voxel], 7)]
            yield voxel, np.linalg.svd(near - near.mean(axis=0))[2]


def diameter_mm(label: np.ndarray, voxel: np.ndarray, axes: np.ndarray) -> float:
    """Of the circle with the area of the label's section through the voxel."""
    offsets = PIXEL_MM * np.mgrid[-120:121, -120:121]
    plane = voxel[:, None, None] + np.einsum("kd,kuv->duv", axes[1:], offsets)
    pieces = ndimage.label(ndimage.map_coordinates(label, plane, float, order=1) > 0.5)[0]
    return 2 * PIXEL_MM * float(np.sqrt(np.sum(pieces == pieces[120, 120]) / np.pi))


def main(folder: Path) -> None:
    rows = []
    for heart in sorted(folder.glob("heart??.nii.gz")):
        with tempfile.TemporaryDirectory() as scratch:
            labels, affine, _ = write_cine(heart, path := Path(scratch) / "cine.nii")
            cine = np.moveaxis(nib.load(path, mmap=False).get_fdata(dtype=np.float32), -1, 0)
        for number, name in ARTERIES.items():
            for order, (voxel, axes) in enumerate(places(labels == number)):
                true = diameter_mm(labels == number, voxel, axes)
                try:
                    record = follow_section(cine, affine, nib.affines.apply_affine(affine, voxel)).record()
                except ReconError as error:
                    record = {"diameter_mm": np.inf, "reliable": False, "reasons": [str(error)]}
                rows.append((number, order, record["diameter_mm"] - true, record["reliable"]))
                print(heart.name, name, f"{record['diameter_mm']:.1f} of {true:.1f} mm", *record["reasons"])
    numbers, orders, errors, reliable = np.array(rows).T
    for number, name in ARTERIES.items():
        for where, chosen in ("deepest point", orders == 0), ("other points", orders > 0):
            off, trusted = (each[chosen & (numbers == number)] for each in (abs(errors), reliable > 0))
            print(
                f"{name}, {where}: {np.sum(off <= 1.5)} of {len(off)} within 1.5 mm, median "
                f"{np.median(off):.1f} mm; {trusted.sum()} reliable, {np.sum(off[trusted] > 1.5)} wrongly"
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
