"""``python -m recon``, which is also what ``torchrun -m recon`` starts."""

import sys

from recon.workflows.cli import main

sys.exit(main())
