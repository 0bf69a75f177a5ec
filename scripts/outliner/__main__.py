"""Train the outlining network on random hearts, and write its weights into the package.

SHAPES is a folder of label maps of HVSMR-2.0. docs/chambers.md names those behind the weights that ship.
"""

import argparse
from pathlib import Path

from shapes import read_shape
from training import train

from recon.evaluation import network

STEPS = {"volume": 10000, "stack": 12000}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("kind", choices=network.FOLDS)
parser.add_argument("shapes", type=Path, metavar="SHAPES")
parser.add_argument("--steps", type=int)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--out", type=Path, help="by default, the package's own file")
options = parser.parse_args()
shapes = [read_shape(path) for path in sorted(options.shapes.glob("*.nii.gz"))]
out = options.out or Path(network.__file__).with_name(f"{options.kind}.npz")
train(options.kind, shapes, options.steps or STEPS[options.kind], options.seed, out)
