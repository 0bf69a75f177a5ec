"""``interrupted.py SIGNAL WORDS`` is ``recon WORDS``, whose last process gets that signal at a checkpoint."""

import os
import signal
import sys

from recon.solvers.checkpoint import Checkpoint
from recon.workflows.cli import main

save = Checkpoint.save


def save_and_signal(*arguments):
    save(*arguments)
    Checkpoint.save = save
    if int(os.environ.get("RANK", 0)) == int(os.environ.get("WORLD_SIZE", 1)) - 1:
        signal.raise_signal(int(sys.argv[1]))


if __name__ == "__main__":
    # torchrun would otherwise end the other ranks, perhaps before they have said what happened.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    Checkpoint.is_due, Checkpoint.save = lambda *_: True, save_and_signal
    raise SystemExit(main(sys.argv[2:]))
