"""The built-in subjects, and random variations of them."""

from dataclasses import dataclass, replace

import numpy as np

from recon.errors import ReconError


@dataclass(frozen=True)
class Subject:
    """What sets one synthetic chest apart from another. Sizes are relative to those of subject 1.

    Attributes
    ----------
    heart_rate, breath_rate
        Per minute.
    breath_mm
        How far the heart descends in an ordinary breath.
    ejection_fraction
        Of the left ventricle.
    heart_size, lv_width, rv_width, chest_depth
        Scale factors.
    wall_mm
        Thickness of the left ventricle's wall at end-diastole.
    azimuth_deg, dip_deg
        How far the apex points to the left of straight ahead, and below the axial plane.
    offset_mm
        Shift of the heart, in LPS.
    myocardium, liver, fat
        Intensities, where blood is 1.
    twist_deg, coronary_mm
        How far a normal beat turns the apex against the base, and the coronary arteries' width; 0 for none.
    """

    heart_rate: float = 80.0
    breath_rate: float = 18.0
    breath_mm: float = 8.0
    ejection_fraction: float = 0.60
    heart_size: float = 1.0
    lv_width: float = 1.0
    rv_width: float = 1.0
    chest_depth: float = 1.0
    wall_mm: float = 9.0
    azimuth_deg: float = 47.0
    dip_deg: float = 30.0
    offset_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    myocardium: float = 0.32
    liver: float = 0.46
    fat: float = 0.52
    twist_deg: float = 0.0
    coronary_mm: float = 0.0


SUBJECTS = {
    1: Subject(),
    # A small, quick, upright heart.
    2: Subject(104, 24, 6, 0.66, 0.86, 0.97, 0.95, 0.92, 7.5, 40, 40, (-4, 2, 4), 0.36, 0.52, 0.42),
    # A dilated, thin-walled and weak left ventricle.
    3: Subject(72, 16, 9, 0.34, 1.04, 1.20, 0.95, 1.05, 7.5, 54, 24, (1, 2, 0), 0.30, 0.40, 0.60),
    # A thick wall round a small cavity.
    4: Subject(62, 13, 11, 0.70, 1.00, 0.90, 0.92, 1.03, 13.0, 44, 33, (2, 1, -2), 0.34, 0.48, 0.56),
    # A dilated right ventricle, which turns the heart to the left.
    5: Subject(88, 20, 7, 0.52, 0.96, 0.96, 1.30, 0.98, 8.5, 60, 22, (0, 4, 3), 0.28, 0.43, 0.47),
}


def choose_subject(number: int, variation: int | None = None) -> Subject:
    """Return a built-in subject or, given a seed as ``variation``, a random relative of it."""
    if number not in SUBJECTS:
        raise ReconError(
            f"There is no built-in subject {number}. Set subject to one of 1 to {len(SUBJECTS)}."
        )
    subject = SUBJECTS[number]
    if variation is None:
        return subject
    if variation < 0:
        raise ReconError(f"variation is {variation}. It is a seed: set it to 0 or more.")
    rng = np.random.default_rng([number, variation])
    spread = {
        "heart_rate": 0.15,
        "breath_rate": 0.2,
        "breath_mm": 0.25,
        "ejection_fraction": 0.1,
        "heart_size": 0.07,
        "lv_width": 0.07,
        "rv_width": 0.1,
        "chest_depth": 0.04,
        "wall_mm": 0.12,
        "azimuth_deg": 0.15,
        "dip_deg": 0.25,
        "myocardium": 0.2,
        "liver": 0.2,
        "fat": 0.3,
    }
    varied = {name: getattr(subject, name) * rng.uniform(1 - by, 1 + by) for name, by in spread.items()}
    return replace(subject, offset_mm=tuple(subject.offset_mm + rng.uniform(-4, 4, 3)), **varied)
