"""Compare the default with the regulariser alone, and with learned weights, on three patients from CT.

The arguments are values of weights_file; by default recon:denoiser. It needs the chest from CT in
RECON_TEST_DATA, and keeps its scans in RECON_BENCHMARK_FOLDER.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from benchmark.commands import PHANTOMS, patient, workspace
from scipy import ndimage

import recon
from recon.learning.weights import with_weights
from recon.runtime import machine

sys.path.append(str(PHANTOMS))
from functools import partial

import patient_scan

from recon.learning.holdout import prediction_error

LESION_RADIUS_MM = 3.5
COLUMNS = (
    "heart_error",
    "coronary_at_rest",
    "ejection_fraction",
    "filling",
    "true_filling",
    "held_out_loss",
    "bright_lesion",
    "dark_lesion",
)


def with_lesions(folder: Path) -> Path:
    """Another patient, with a bright ball in the thickest muscle and a dark one deep in an atrium."""
    path = folder / "patient-lesions/scan.h5"
    if not path.with_suffix(".truth.npz").exists():
        path.parent.mkdir(exist_ok=True)
        chest = dict(np.load(Path(os.environ["RECON_TEST_DATA"]) / "data/chest/adult.npz"))
        for name, label, level in (("bright", patient_scan.MUSCLE, 252), ("dark", patient_scan.ATRIA, 88)):
            np.savez(path.with_name(f"before_{name}.npz"), **chest)
            depth = ndimage.distance_transform_edt(chest["labels"] == label)
            ball = ndimage.distance_transform_edt(
                np.arange(depth.size).reshape(depth.shape) != depth.argmax()
            )
            chest["water"][ball * chest["step"] <= LESION_RADIUS_MM] = level
        np.savez(anatomy := path.with_name("anatomy.npz"), **chest)
        words = f"--anatomy={anatomy}", "--mirror", "--seed=2", "--heart-rate=80"
        subprocess.run([sys.executable, PHANTOMS / "patient_scan.py", "make", path, *words], check=True)
    return path


def scorer(path: Path, model: recon.Model) -> Callable[[recon.Model], dict[str, float]]:
    """`patient_scan.py score` for any solution of a model, and the share of each lesion's contrast.

    The ``filling`` is how much the stroke volume rises from the first respiratory state to the last.
    """
    truth, gating, geometry = np.load(path.with_suffix(".truth.npz")), model._used, model.scan.geometry
    body = json.loads(str(truth["body"]))
    voxels = [(np.arange(n) - n // 2) * mm for n, mm in zip(geometry.matrix, geometry.voxel_mm, strict=True)]
    squeezes = np.array(
        [truth["squeeze"][gating.cardiac_bin == each].mean() for each in range(gating.shape[0])]
    )

    def true_frames(anatomy: Path, state: int = 0) -> tuple:
        chest = patient_scan.Patient(**body | {"anatomy": anatomy})
        depth = truth["breath"][gating.respiratory_bin == state].mean()
        return patient_scan.true_frames(chest, body["matrix"], voxels, depth, squeezes)

    first, last = true_frames(body["anatomy"]), true_frames(body["anatomy"], gating.shape[1] - 1)
    stages = [true_frames(each)[0] for each in sorted(path.parent.glob("before_*.npz"))] + [first[0]]
    lesions = dict(zip(COLUMNS[-2:], np.diff(stages, axis=0), strict=False))

    def scores(weighted: recon.Model) -> dict[str, float]:
        seen, mm = model.to_image(weighted.solve().image).abs().numpy(), geometry.voxel_mm[0]
        found, flat, _ = patient_scan.image_scores(seen[:, 0], *first, squeezes, mm)
        _, inhaled, _ = patient_scan.image_scores(seen[:, -1], *last, squeezes, mm)
        found["filling"] = stroke_volume(inhaled, last[1]) / stroke_volume(flat, first[1]) - 1
        found["true_filling"] = stroke_volume(*last[:2]) / stroke_volume(*first[:2]) - 1
        return found | {
            name: 1 + ((flat - first[0]) * each).sum() / (each**2).sum() for name, each in lesions.items()
        }

    return scores


def stroke_volume(frames: np.ndarray, shares: np.ndarray) -> float:
    """In voxels, by the rule of the tool's ejection fraction."""
    within = [
        ndimage.binary_dilation(own > 0.5) & (other < 0.5) for own, other in zip(*shares[:2], strict=True)
    ]
    blood = np.clip((frames - 0.45) / 0.45, 0, 1)
    return float(np.ptp((blood * within).sum((1, 2, 3))))


def without_prior(model: recon.Model) -> recon.Model:
    settings = replace(model.weighting.settings, prior=0)
    return replace(model, _weighting=replace(model.weighting, settings=settings))


@torch.no_grad()
def compare(name: str, path: Path, files: list[str]) -> None:
    settings = recon.RunSettings()
    settings.output.progress = False
    model = recon.build_model(recon.read_scan(path), settings)
    scores, (train, held_out) = scorer(path, model), model.split()
    ways = {"weighting.prior=0": without_prior, "default": lambda model: model}
    for label, way in (ways | {file: partial(with_weights, weights_file=file) for file in files}).items():
        found = scores(way(model))
        found["held_out_loss"] = float(prediction_error(held_out.data, way(train).solve().frames))
        cells = (f"{found[each]:.4f}" if each in found else "" for each in COLUMNS)
        print(f"| {name} | {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    machine.reuse_freed_memory()
    print(f"| patient | regulariser | {' | '.join(COLUMNS)} |\n{'|---' * (2 + len(COLUMNS))}|")
    with workspace() as folder:
        given = sys.argv[1:] or ["recon:denoiser"]
        compare("default", patient(folder), given)
        compare("half as long", patient(folder, shots=799, seed=1), given)
        compare("with lesions", with_lesions(folder), given)
