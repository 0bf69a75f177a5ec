"""Reconstruct closed-form scans, and score them with the independent tool that wrote them.

For patients and recorded rhythms, RECON_TEST_DATA must name the folder that holds data/. Prints Markdown.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

ORDINARY = {
    "default": "",
    "rotated": "--rotate 35 --position 20 -30 15 --seed 1 --trajectory radians",
    "slow": "--heart-rate 58 --seed 2 --trajectory cycles_per_voxel",
    "fast": "--heart-rate 95 --seed 3",
}
DIFFICULT = {
    "recorded": "--beats {data}/physiology/beats.csv --breathing {data}/physiology/breathing.csv",
    "slowest": "--heart-rate 40 --breath-rate 5 --seed 4",
    "fastest": "--heart-rate 180 --breath-rate 45 --seed 5",
    "segments": "--segments 22 --shots 987 --unflagged --trajectory none --seed 6",
    "late": "--delay 0.8 --seed 7",
    "early": "--delay -0.8 --eddy 0.2 --unflagged --seed 8",
}
TORSOS = {
    "torso": "",
    "off_centre": "--seed 3 --position 30 -30 30 --coils 8 --heart-rate 90 --noise 0.05",
    "many_coils": "--seed 5 --position -30 30 -30 --coils 32 --heart-rate 56 --breath-rate 12",
    "fidget": "--fidget 4 -3 9 --fade 0.25",
    "fidget_early": "--fidget -6 5 -4 --fidget-at 0.25 --fade 0.25 --seed 1 --breath-mm 15",
    "fidget_late": "--fidget 0 8 0 --fidget-at 0.85 --seed 2 --breath-mm 5",
    "recorded_torso": DIFFICULT["recorded"],
    "recorded_shallow": DIFFICULT["recorded"] + " --seed 1 --breath-mm 5",
    "recorded_deep": DIFFICULT["recorded"] + " --seed 2 --breath-mm 15",
    "recorded_fine": DIFFICULT["recorded"] + " --seed 3 --breath-mm 7 --matrix 96 --shots 2584",
    "fine": "--matrix 96 --shots 2584",
    "fine_deep": "--matrix 96 --shots 2584 --seed 4 --breath-mm 15",
    "fine_shallow": "--matrix 96 --shots 2584 --seed 7 --breath-mm 5",
}
PATIENTS = {
    "patient": "",
    "patient_fine": "--matrix 96 --shots 2584",
    "child": "--scale 0.7 --mirror --heart-rate 108 --sinus 0.12 --breath-rate 26 --breath-mm 6 --delay 0.5",
    "fibrillation": "--fat 1.6 --noise 0.05 --irregular 0.2 --heart-rate 85",
    "failing": "--ejection 0.25",
    "strong": "--ejection 0.8",
}
PATIENTS = {name: options + " --anatomy {data}/chest/adult.npz" for name, options in PATIENTS.items()}
CASES = ORDINARY | DIFFICULT | TORSOS | PATIENTS
PHANTOMS = Path(__file__).parents[1] / "tests/phantoms"


def score(case: str, overrides: list[str]) -> dict[str, dict[str, float]]:
    """Of end-expiration, and for a torso or a patient also of its deepest state."""

    def call(*words: object) -> str:
        return subprocess.run(
            [sys.executable, *map(str, words)], check=True, capture_output=True, text=True
        ).stdout

    kind = "patient" if case in PATIENTS else "torso" if case in TORSOS else "reference"
    tool, options = PHANTOMS / f"{kind}_scan.py", CASES[case].split()
    data = Path(os.environ.get("RECON_TEST_DATA", "")) / "data"
    with TemporaryDirectory() as scratch:
        scan, out = Path(scratch) / "scan.h5", Path(scratch) / "out"
        call(tool, "make", scan, *(word.format(data=data) for word in options))
        call("-m", "recon", "run", scan, "-o", out, *overrides)
        found = {case: json.loads(call(tool, "score", scan, out))}
        if kind != "reference":
            call("-m", "recon", "measure", out)
            lv = json.loads((out / "measures.json").read_text())
            found[case] |= {"measured_end_diastolic_ml": max(lv["blood_volumes_ml"])}
            found[case] |= {f"measured_{key}": lv[key] for key in ("blood_ejection_fraction", "reliable")}
        last = json.loads((out / "run.json").read_text())["gating"]["respiratory_bins"] - 1
        if kind != "reference" and last:
            found[f"{case}, state {last}"] = json.loads(call(tool, "score", scan, out, "--state", last))
        return found


def main() -> None:
    cases = CASES
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help=f"some of {', '.join(cases)}; and any overrides")
    words = parser.parse_args().words
    overrides, names = [word for word in words if "=" in word], [word for word in words if "=" not in word]
    if unknown := set(names) - set(cases):
        parser.error(f"unknown scan {unknown.pop()}")
    if "RECON_TEST_DATA" not in os.environ and any("{data}" in cases[name] for name in names or cases):
        parser.error("the patients and the recorded scans need RECON_TEST_DATA")
    columns: list[str] = []
    for name in names or cases:
        for label, scores in score(name, overrides).items():
            scores.pop("lv_point_ras", None)
            if list(scores) != columns:
                columns = list(scores)
                print(f"\n| scan | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
            print(f"| {label} | {' | '.join(f'{value:.3f}' for value in scores.values())} |", flush=True)


if __name__ == "__main__":
    main()
