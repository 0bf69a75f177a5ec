"""``python -m recon``, which is also what ``torchrun -m recon`` starts."""

import os
import sys

# Python puts the working folder first on its path, and that folder may hold someone else's files.
if not sys.flags.safe_path and sys.path[0] == os.getcwd():  # noqa: PTH109
    del sys.path[0]

from recon.workflows.cli import main

sys.exit(main())
