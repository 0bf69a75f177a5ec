"""Train one of the ventricle's networks on random hearts, and write it into the package.

python scripts/ventricle outliner --steps 12000
"""

import argparse
from pathlib import Path

from training import train

from recon.evaluation import network

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("name", choices=network.FOLDS)
parser.add_argument("--steps", type=int, required=True)
parser.add_argument("--rate", type=float, default=0.01)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--start", type=Path, help="weights to go on from")
parser.add_argument("--out", type=Path, help="by default, the package's own file")
options = vars(parser.parse_args())
options["out"] = options["out"] or Path(network.__file__).with_name(f"{options['name']}.npz")
train(**options)
