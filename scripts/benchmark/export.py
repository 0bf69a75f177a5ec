"""Export, measure and report at full size, beside a bare copy of the same voxels and the run's own time.

RECON_BENCHMARK_RUN names a finished run, which is left as it is. Without it, a noisy simulated heart of
192^3 x 17 x 4 stands in, and there is no reconstruction to compare with.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
from common import header, row

from recon.io.nifti import read_image, write_image
from recon.simulation import FrameSettings, simulate_frames

COMMANDS = ("export --dicom", "report", "measure", "export --states all --views")
INPUTS = ("image.nii.gz", "run.json", "config.yaml", "readouts.csv", "triggers.csv", "diagnostics.npz")
CHILD = """
import sys
from recon.workflows.cli import main
from recon.runtime.machine import peak_bytes
status = main(sys.argv[1:])
print(peak_bytes())
sys.exit(status)
"""


def compare(matrix: int = 192) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if given := os.environ.get("RECON_BENCHMARK_RUN"):
            for name in INPUTS:
                (folder / name).symlink_to(Path(given).resolve() / name)
        else:
            _stand_in(folder, matrix)
        run_s = sum(json.loads((folder / "run.json").read_text())["seconds"].values())
        floor_s = _floor(folder)
        header("command", "seconds", "times the floor", "share of the run", "peak GB")
        row(["floor", floor_s, 1.0, "", ""])
        for command in COMMANDS:
            name, *options = command.split()
            began = time.perf_counter()
            words = [sys.executable, "-c", CHILD, name, scratch, *options]
            peak = int(subprocess.run(words, check=True, stdout=subprocess.PIPE).stdout)
            seconds = time.perf_counter() - began
            row([command, seconds, seconds / floor_s, seconds / run_s if run_s else "", peak / 1e9])
        print(f"\nreport.html: {(folder / 'report.html').stat().st_size / 1e6:.1f} MB")


def _floor(folder: Path) -> float:
    """Seconds to read the end-expiration heartbeat, and write each of its slices as a bare 16-bit file."""
    image, began = read_image(folder / "image.nii.gz"), time.perf_counter()
    (folder / "floor").mkdir()
    for cardiac in range(image.shape[0]):
        volume = image.frame(cardiac, 0)
        for index, pixels in enumerate((volume * (4095 / volume.max())).astype("<u2").T):
            (folder / "floor" / f"{cardiac}-{index}").write_bytes(pixels.tobytes())
    return time.perf_counter() - began


def _stand_in(folder: Path, matrix: int) -> None:
    settings = FrameSettings(matrix=matrix, fov_mm=220, cardiac_frames=17, respiratory_frames=1)
    truth, rng = simulate_frames(settings).truth, np.random.default_rng(0)
    clean = cache(lambda cardiac: truth.frame(cardiac, 0))

    def frame(cardiac: int, respiratory: int) -> np.ndarray:
        noise = 0.03 * rng.standard_normal(truth.geometry.matrix, np.float32)
        return np.roll(clean(cardiac), -respiratory, axis=2) + noise

    write_image(folder / "image.nii.gz", frame, (17, 4), truth.geometry, 0.05)
    record = {"format_version": 1, "stop_reason": "converged", "history": [], "seconds": {}}
    (folder / "run.json").write_text(json.dumps(record | {"peak_memory_bytes": 0}))
