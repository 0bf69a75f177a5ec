"""Set the ventricle's outlines beside those of the ACDC challenge's expert, as in docs/ventricle.md.

The folder holds patientNNN.nii.gz, at end-diastole and end-systole, and patientNNN_labels.nii.gz.
"""

import argparse
from pathlib import Path

import numpy as np

from recon.errors import ReconError
from recon.evaluation import function_from_masks, function_from_point, heartbeat
from recon.io import read_image

CAVITY = 3
#: Of each eight in order, these played no part in the development.
KEPT_ASIDE = (1, 5, 7)


def compared(path: Path) -> list[float]:
    """The errors in volume and ejection fraction, the Dice overlap, and whether it was flagged."""
    image, labels = read_image(path), read_image(path.with_name(path.name.replace(".nii", "_labels.nii")))
    affine, masks = image.geometry.affine, heartbeat(labels) == CAVITY
    try:
        own, expert = function_from_point(heartbeat(image), affine), function_from_masks(masks, affine)
    except ReconError:
        return [np.nan] * 3 + [True]
    mask = own.cavities[0].mask(masks.shape[1:], affine)
    dice = 2 * (mask & masks[0]).sum() / (mask.sum() + masks[0].sum())
    volume = own.end_diastolic_ml / expert.end_diastolic_ml - 1
    return [volume, own.ejection_fraction - expert.ejection_fraction, dice, not own.reliable]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    rows = np.array([compared(path) for path in sorted(parser.parse_args().folder.glob("patient???.nii.gz"))])
    aside = np.isin(np.arange(len(rows)) % 8, KEPT_ASIDE)
    print("| Cines | Volume error | Its bias | Ejection error | Its bias | Dice | Flagged | Silently wrong |")
    print("|---" * 8 + "|")
    for name, part in {"all": rows, "used in development": rows[~aside], "kept aside": rows[aside]}.items():
        volume, ejection, dice, flagged = part.T
        wrong = ((np.abs(volume) > 0.3) | (np.abs(ejection) > 0.12)) & (flagged == 0)
        medians = np.nanmedian([np.abs(volume), volume, np.abs(ejection), ejection, dice], axis=1)
        print(f"| {len(part)}, {name}", *(f"{each:.3f}" for each in medians), sep=" | ", end=" | ")
        print(f"{flagged.sum():.0f} | {wrong.sum()} |")


if __name__ == "__main__":
    main()
