"""Compare learned regularisers with constant weights, on patients whose anatomy no training has seen.

The arguments are values of weights_file; by default recon:denoiser. The best constants are chosen with each
patient's own truth. It needs the chest from CT in RECON_TEST_DATA, and keeps its scans in
RECON_BENCHMARK_FOLDER.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from benchmark.commands import PHANTOMS, patient, workspace
from scipy import ndimage
from validate_tuning import Point, descend

import recon
from recon.learning.weights import with_weights
from recon.runtime import machine
from recon.solvers import Regularizer

sys.path.append(str(PHANTOMS))
import patient_scan

# Where the search over factors of 2 begins.
START = (2.5e-4, 5e-3, 8e-4)
LESION_RADIUS_MM = 3.5
COLUMNS = ("heart_error", "coronary_at_rest", "flicker", "ejection_fraction", "bright_lesion", "dark_lesion")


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
    """`patient_scan.py score` for any solution of a model, and the share of each lesion's contrast."""
    truth, gating, geometry = np.load(path.with_suffix(".truth.npz")), model._used, model.scan.geometry
    body = json.loads(str(truth["body"]))
    voxels = [(np.arange(n) - n // 2) * mm for n, mm in zip(geometry.matrix, geometry.voxel_mm, strict=True)]
    depth = truth["breath"][gating.respiratory_bin == 0].mean()
    squeezes = np.array(
        [truth["squeeze"][gating.cardiac_bin == each].mean() for each in range(gating.shape[0])]
    )

    def true_frames(anatomy: Path) -> tuple:
        chest = patient_scan.Patient(**body | {"anatomy": anatomy})
        return patient_scan.true_frames(chest, body["matrix"], voxels, depth, squeezes)

    wanted = true_frames(body["anatomy"])
    stages = [true_frames(each)[0] for each in sorted(path.parent.glob("before_*.npz"))] + [wanted[0]]
    lesions = dict(zip(COLUMNS[-2:], np.diff(stages, axis=0), strict=False))

    def scores(weighted: recon.Model) -> dict[str, float]:
        seen = model.to_image(weighted.solve().image)[:, 0].abs().numpy()
        found, flat, _ = patient_scan.image_scores(seen, *wanted, squeezes, geometry.voxel_mm[0])
        return found | {
            name: 1 + ((flat - wanted[0]) * each).sum() / (each**2).sum() for name, each in lesions.items()
        }

    return scores


@torch.no_grad()
def compare(name: str, path: Path, files: list[str]) -> None:
    settings = recon.RunSettings()
    settings.output.progress = False
    model = recon.build_model(recon.read_scan(path), settings)
    scores = scorer(path, model)

    def row(label: str, found: dict[str, float]) -> None:
        cells = (f"{found[each]:.4f}" if each in found else "" for each in COLUMNS)
        print(f"| {name} | {label} | {' | '.join(cells)} |", flush=True)

    def on_grid(point: Point) -> list[float]:
        return [weight * 2.0**power for weight, power in zip(START, point, strict=True)]

    @cache
    def at(point: Point) -> dict[str, float]:
        return scores(replace(model, regularizer=Regularizer("l1", *on_grid(point))))

    row("default weights", scores(model))
    best = descend(lambda point: round(at(point)["heart_error"], 4), (0, 0, 0))
    row(f"best constants: {', '.join(f'{each:.2g}' for each in on_grid(best))}", at(best))
    for file in files:
        row(file, scores(learned := with_weights(model, file)))
    row("the last without its network", scores(replace(learned, _network=None)))


if __name__ == "__main__":
    machine.reuse_freed_memory()
    print(f"| patient | regulariser | {' | '.join(COLUMNS)} |\n{'|---' * (2 + len(COLUMNS))}|")
    with workspace() as folder:
        given = sys.argv[1:] or ["recon:denoiser"]
        compare("default", patient(folder), given)
        compare("half as long", patient(folder, shots=799, seed=1), given)
        compare("with lesions", with_lesions(folder), given)
