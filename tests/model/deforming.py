"""One small scan that needs every correction, and its model."""

from functools import cache

import recon
from recon.model import brightness, layout
from recon.settings import CoilSettings
from tests.ball import quick_settings
from tests.calibration.motion.patient import disturbed, patient, true_gating

CORRECTIONS = ("outside", "motion", "cardiac_motion", "shading", "fading")


@cache
def scan():
    return disturbed(patient(stretch=0.2, wide=True), fade=0.2)


def settings(**others):
    chosen = quick_settings(3, coils=CoilSettings(energy=1), **others)
    chosen.corrections.delays, chosen.nufft.toeplitz = False, "never"
    return chosen


def as_a_small_chest(monkeypatch):
    """The outer volume is subtracted, as at full size. So few voxels need fewer pairs for the bias field."""
    monkeypatch.setattr(layout, "_SMALL_JOB", 0)
    monkeypatch.setattr(brightness, "_PAIRS", 3000)
    monkeypatch.setattr(brightness, "_CANDIDATES", 150_000)


def build(of=None, chosen=None, **given):
    return recon.build_model(of or scan(), chosen or settings(), **{"gating": true_gating(scan())} | given)


@cache
def model():
    return build()


@cache
def solution():
    return model().solve()


@cache
def image():
    return model().to_image(solution())


def fully_corrected(built):
    corrections = built.describe()["corrections"]
    return all(corrections[name]["applied"] for name in CORRECTIONS) and corrections["motion"]["deformed"]
