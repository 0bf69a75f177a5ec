"""Files in and out. Units and axes are converted here, once."""

from recon.io.read import input_files, read_scan
from recon.io.settings import ArraySettings, ReadSettings, SelectSettings, TrajectorySettings

__all__ = [
    "ArraySettings",
    "ReadSettings",
    "SelectSettings",
    "TrajectorySettings",
    "input_files",
    "read_scan",
]
