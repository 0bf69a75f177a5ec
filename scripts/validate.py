"""Reconstruct closed-form scans with no overrides, and score them with the independent tool that wrote them.

RECON_TEST_DATA must name the folder that holds tools/reference_scan.py and data/. Prints a Markdown table.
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
COLUMNS = {
    "beats_found": "beats found",
    "triggers_per_beat": "triggers per beat",
    "trigger_jitter_ms": "jitter, ms",
    "respiratory_correlation": "respiratory correlation",
    "readouts_used": "readouts used",
    "heart_error": "heart error",
    "lv_offset_mm": "LV offset, mm",
    "ejection_fraction": "ejection fraction",
}


def score(options: str, shared: Path) -> dict[str, float]:
    def call(*words: object) -> str:
        return subprocess.run(
            [sys.executable, *map(str, words)], check=True, capture_output=True, text=True
        ).stdout

    tool = shared / "tools/reference_scan.py"
    with TemporaryDirectory() as scratch:
        scan, out = Path(scratch) / "scan.h5", Path(scratch) / "out"
        call(tool, "make", scan, *(word.format(data=shared / "data") for word in options.split()))
        call("-m", "recon", "run", scan, "-o", out)
        return json.loads(call(tool, "score", scan, out))


def main() -> None:
    cases = ORDINARY | DIFFICULT
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases), help=f"some of {', '.join(cases)}")
    names = parser.parse_args().cases
    if "RECON_TEST_DATA" not in os.environ:
        parser.error("RECON_TEST_DATA is not set")
    print(f"| scan | {' | '.join(COLUMNS.values())} |\n{'|---' * (len(COLUMNS) + 1)}|")
    for name in names:
        scores = score(cases[name], Path(os.environ["RECON_TEST_DATA"]))
        cells = [f"{scores[key]:.{1 if key.endswith('_ms') else 3}f}" for key in COLUMNS]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
