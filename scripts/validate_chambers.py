"""Set the ventricles' outlines beside those of the ACDC challenge's expert, as in docs/chambers.md.

The folder holds patientNNN.nii.gz, at end-diastole and end-systole, and patientNNN_labels.nii.gz.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from recon.evaluation import function_from_masks, heartbeat
from recon.evaluation.findings import outlined
from recon.io import read_image
from recon.io.parts import PARTS

LABELS = {"lv": 3, "rv": 1, "lv_wall": 2}


def compared(path: Path) -> Iterator[list[float]]:
    """For each part: the errors in volume and ejection fraction, the Dice overlap, and if it was flagged."""
    image, labels = read_image(path), read_image(path.with_name(path.name.replace(".nii", "_labels.nii")))
    affine = image.geometry.affine
    parts = outlined(heartbeat(image), [], affine).parts
    for name, label in LABELS.items():
        if name not in parts:
            yield [np.nan] * 3 + [True]
            continue
        masks, own = heartbeat(labels) == label, parts[name].beat
        (full, empty), expert = own.volumes_ml, function_from_masks(masks, affine).volumes_ml
        mask = own.cavities[0].mask(masks.shape[1:], affine)
        dice = 2 * (mask & masks[0]).sum() / (mask.sum() + masks[0].sum())
        ejection = np.nan if name == "lv_wall" else expert[1] / expert[0] - empty / full
        yield [full / expert[0] - 1, ejection, dice, bool(parts[name.removesuffix("_wall")].beat.doubts)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    paths = sorted(parser.parse_args().folder.glob("patient???.nii.gz"))
    rows = np.array([list(compared(path)) for path in paths])
    print("| Part | Volume error | Its bias | Ejection error | Its bias | Dice | Flagged | Silently wrong |")
    print("|---" * 8 + "|")
    for name, (volume, ejection, dice, flagged) in zip(LABELS, rows.transpose(1, 2, 0), strict=True):
        wrong = ((np.abs(volume) > 0.3) | (np.abs(ejection) > 0.12)) & (flagged == 0)
        medians = np.nanmedian([np.abs(volume), volume, np.abs(ejection), ejection, dice], axis=1)
        print(f"| {PARTS[name].title}", *(f"{each:.3f}" for each in medians), sep=" | ", end=" | ")
        print(f"{flagged.sum():.0f} | {wrong.sum()} |")


if __name__ == "__main__":
    main()
