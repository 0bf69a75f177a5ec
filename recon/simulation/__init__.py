"""Simulated scans with their ground truth."""

import lazy_loader

# The simulators load torch, which reading a configuration should not.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
