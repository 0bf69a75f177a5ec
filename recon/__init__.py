"""Differentiable reconstruction of 5D free-running cardiac MRI.

The names in ``__init__.pyi``, and those that ``recon.operators``, ``recon.solvers``, ``recon.learning``,
``recon.gating``, ``recon.io``, ``recon.simulation`` and ``recon.evaluation`` export,
are the public interface.
"""

import sys

# Under `python -m recon` the working folder comes first on the path, and it may hold someone else's files.
if (
    sys.argv[:1] == ["-m"]
    and sys.orig_argv[-len(sys.argv)] in ("recon", "-mrecon")
    and not sys.flags.safe_path
):
    del sys.path[0]

import lazy_loader

# Loaded on first use, so that `recon --help` and the readers do not wait for torch.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# `Model` is there for annotations: users do not construct one.
_UNLISTED = "Model __version__ evaluation gating io learning operators simulation solvers"
__all__ = [name for name in _names if name not in _UNLISTED.split()]
