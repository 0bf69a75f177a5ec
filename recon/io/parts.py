"""The parts of the heart that recon outlines: their values in a label map, their names and their colours."""

from typing import NamedTuple


class Part(NamedTuple):
    """``colour`` is red, green and blue from 0 to 255, of a palette that the colour-blind can tell apart."""

    label: int
    title: str
    colour: tuple[int, int, int]


PARTS = {
    "lv": Part(1, "Left ventricle", (213, 94, 0)),
    "rv": Part(2, "Right ventricle", (0, 114, 178)),
    "la": Part(3, "Left atrium", (230, 159, 0)),
    "ra": Part(4, "Right atrium", (86, 180, 233)),
    "aorta": Part(5, "Aorta", (204, 121, 167)),
    "pulmonary_artery": Part(6, "Pulmonary artery", (0, 158, 115)),
    "lv_wall": Part(7, "Left ventricular myocardium", (240, 228, 66)),
}
#: The pools of blood, in the order of their labels.
CHAMBERS = tuple(PARTS)[:6]
VENTRICLES, ARTERIES = CHAMBERS[:2], CHAMBERS[4:]
