"""BART on the patient, with its coils: time to equal error round the heart.

BART gets what `recon.prepare` makes, free of charge: the bins, the virtual coils and their maps, density
weights, data without the signal from outside, and a first image. Our time is that of the whole command.
"""

import resource
import shutil
from pathlib import Path

import contestants
import numpy as np
from chest import warm_up
from commands import ROOT, patient, run, scores, workspace
from common import header, row
from peers import tuned

import recon
from recon.io.nifti import write_image
from recon.workflows.config.composing import load_settings

TUNING_SCAN, TUNING_WORDS = (
    {"matrix": 32, "shots": 610},
    ("gating.cardiac_bins=8", "gating.respiratory_bins=2"),
)
# What the section patient_peer_settings finds. It searches all but the iterations by factors of three.
SETTINGS = {"spatial": 1e-4, "temporal": 3e-3, "rho": 0.18, "iterations": 16}


class Bart:
    def __init__(self, scan: Path, *words: str) -> None:
        self.scan, self.out = scan, scan.with_name("bart")
        run(scan, self.out, *words, "solver.max_iterations=0")  # the scorer reads its bins
        settings = load_settings(recon.RunSettings, list(words))
        raw = recon.read_scan(scan, settings)
        given = recon.prepare(raw, recon.gate(raw, settings.gating), settings)
        data, self.geometry = given.data, raw.geometry
        longest = max(len(data.root_weights[frame]) for frame in data.frames.owned)

        def padded(parts: list) -> np.ndarray:
            """BART's frames have one length, so the shorter ones get samples without weight."""
            widths = ([(0, 0)] * (each.ndim - 1) + [(0, longest - each.shape[-1])] for each in parts)
            return np.stack([np.pad(each, width) for each, width in zip(parts, widths, strict=True)])

        self.arrays = {
            "trajectory": padded([data.trajectory(frame).T for frame in data.frames.owned]).swapaxes(1, 2),
            "samples": padded([data.frame_samples[frame] for frame in data.frames.owned]),
            "root": padded([data.root_weights[frame] for frame in data.frames.owned]),
            "maps": data.coil_maps.numpy(),
            "first": given.gridded.numpy(),
            "truth": np.broadcast_to(0, data.shape),
        }

    def __call__(self, settings: dict) -> tuple[float, dict[str, float]]:
        """Seconds and scores."""
        ends, scratch = [], self.out / "scratch"
        scratch.mkdir(exist_ok=True)
        contestants.bart(self.arrays, scratch, lambda *end: ends.append(end), **settings)
        shutil.rmtree(scratch)
        [(seconds, image)] = ends
        write_image(self.out / "image.nii.gz", lambda *at: image[at], image.shape[:2], self.geometry, 0.1)
        return seconds, scores(self.scan, self.out)


def search() -> None:
    with workspace() as folder:
        bart = Bart(patient(folder, **TUNING_SCAN), *TUNING_WORDS)
        header("settings", "heart error")

        def error(settings: dict) -> float:
            row([settings, f"{(found := bart(settings)[1]['heart_error']):.4f}"])
            return found

        print("\nBest:", tuned(error, SETTINGS))


def compare() -> None:
    with workspace() as folder:
        scan = patient(folder)  # BART takes 12.5 GB at matrix 56, so 72 would not fit in 24 GB
        warm_up(folder, ROOT)
        bart, theirs, ours = Bart(scan), [], []
        header("toolbox", "iterations", "seconds", "heart_error", "chest_error", "ejection_fraction")

        def add(curve: list, name: str, iterations: int, seconds: float, found: dict) -> None:
            curve.append((seconds, found["heart_error"]))
            shown = (f"{found[key]:.4f}" for key in ("heart_error", "chest_error", "ejection_fraction"))
            row([name, iterations, seconds, *shown])

        for count in (SETTINGS["iterations"], 2 * SETTINGS["iterations"]):
            add(theirs, "BART", count, *bart(SETTINGS | {"iterations": count}))
        peak_gb = 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e9
        lowest = min(error for _, error in theirs)
        done = run(scan, out := scan.with_name("recon"))
        add(ours, "recon", len(done.record["history"]), done.seconds, scores(scan, out))
        # A flat end of the curve must not count against a peer.
        own = next(seconds for seconds, error in theirs if error <= 1.01 * lowest)
        seconds = next((seconds for seconds, error in ours if error <= lowest), np.inf)
        print(
            f"\nBART's best error takes it {own:.3g} s, and recon {seconds:.3g} s: {own / seconds:.3g} to 1."
        )
        print(f"BART's peak is {peak_gb:.3g} GB, and recon's {done.memory_gb:.3g} GB.")
