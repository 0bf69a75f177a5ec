"""The label maps that ``recon measure`` writes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from recon.evaluation.cavity import affine_of
from recon.evaluation.findings import Findings
from recon.io.label_maps import write_descriptions, write_label_sequence, write_segmentation
from recon.io.nifti import Image, write_cine, write_image
from recon.io.parts import PARTS
from recon.io.scan.geometry import geometry_of
from recon.report.run_folder import BREATHS, CHAMBER_BREATHS, CHAMBER_LABELS
from recon.runtime.frames import side_by_side

DESCRIPTIONS, SEGMENTATION, SEQUENCE = "chambers.txt", "chambers.seg.nrrd", "chambers.seq.nrrd"


def label_files(of_lv: str) -> list[str]:
    """``of_lv`` is the name of the left ventricle's own map."""
    return [of_lv, BREATHS, CHAMBER_LABELS, CHAMBER_BREATHS, DESCRIPTIONS, SEGMENTATION, SEQUENCE]


def write_label_files(findings: Findings, image: Image, folder: Path, names: list[str]) -> None:
    """Those of all respiratory states, if there are several, are cut to the block round the heart."""
    matrix, affine, first = image.geometry.matrix, image.geometry.affine, next(iter(findings.parts.values()))
    beats = [beat for part in findings.parts.values() for beat in part.states]
    boxes = [
        cavity.box(matrix, affine)
        for beat in beats
        for cavity in beat.cavities
        if cavity and cavity.volume_ml
    ]
    box = tuple(
        slice(min(span.start for span in spans), max(span.stop for span in spans))
        for spans in zip(*boxes, strict=True)
    )
    near = geometry_of(affine_of(box, affine), tuple(span.stop - span.start for span in box))
    labels = np.zeros((image.shape[0], len(first.states), *near.matrix), np.uint8)

    def paint(frame: tuple[int, ...]) -> None:
        # The ventricles come last, so that they keep every voxel of their volume.
        for name, part in reversed(findings.parts.items()):
            if (cavity := part.states[frame[1]].cavities[frame[0]]) and cavity.volume_ml:
                labels[frame][cavity.mask(near.matrix, near.affine)] = PARTS[name].label

    side_by_side(paint, list(np.ndindex(labels.shape[:2])))
    whole = np.zeros((len(labels), *matrix), np.uint8)
    whole[(slice(None), *box)] = labels[:, 0]

    def write_nifti(name: str) -> None:
        def kept(values: np.ndarray) -> np.ndarray:
            return values if name in (CHAMBER_LABELS, CHAMBER_BREATHS) else values == PARTS["lv"].label

        if name not in (BREATHS, CHAMBER_BREATHS):
            write_cine(folder / name, replace(image, frame=lambda cardiac, _: kept(whole[cardiac])), np.uint8)
        elif len(first.states) > 1:
            shape = len(labels), len(first.states)
            write_image(folder / name, lambda *frame: kept(labels[frame]), shape, near, image.cardiac_bin_s)

    for name in names:
        if name == DESCRIPTIONS:
            write_descriptions(folder / name)
        elif name == SEGMENTATION:
            write_segmentation(folder / name, whole[first.beat.phases[0]], affine, first.beat.phases[0])
        elif name == SEQUENCE:
            write_label_sequence(folder / name, whole, affine)
        else:
            write_nifti(name)
