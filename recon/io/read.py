"""One way in for every format."""

from pathlib import Path

from recon.errors import ReconError
from recon.io import files
from recon.io.acquisitions import ScannerFile
from recon.io.arrays import assemble_arrays
from recon.io.ismrmrd import open_ismrmrd
from recon.io.scanner import assemble_scan
from recon.io.settings import ReadSettings
from recon.io.workspace import Workspace, open_workspace
from recon.scan.raw import RawScan


def read_scan(
    path: str | Path, settings: ReadSettings | None = None, trajectory_file: str | Path | None = None
) -> RawScan:
    """Open a scan. Its samples and trajectory stay on disk until they are indexed.

    Parameters
    ----------
    path
        ISMRMRD, Siemens twix, or k-space as a BART, NumPy or MATLAB array.
    settings
        For whatever the file does not say.
    trajectory_file
        An array file with the trajectory. It takes the place of one that is stored with the scan.
    """
    return assemble(open_file(path), settings or ReadSettings(), trajectory_file)[0]


def input_files(
    path: str | Path, settings: ReadSettings | None = None, trajectory_file: str | Path | None = None
) -> list[Path]:
    """Every file that `read_scan` reads when given the same arguments."""
    settings = settings or ReadSettings()
    named = (path, trajectory_file, settings.coil_maps_file, settings.density_file)
    return list(dict.fromkeys(part for name in named if name is not None for part in files.identify(name)[1]))


def open_file(path: str | Path) -> ScannerFile | Workspace:
    """Find out what a file holds, without judging whether that can be reconstructed."""
    kind, parts = files.identify(path)
    if kind == files.TWIX:
        from recon.io.twix import open_twix  # twixtools is slow to import

        return open_twix(parts[0])
    return open_ismrmrd(parts[0]) if kind == files.ISMRMRD else open_workspace(path)


def assemble(
    file: ScannerFile | Workspace, settings: ReadSettings, trajectory_file: str | Path | None
) -> tuple[RawScan, str]:
    """Return the scan, and where its trajectory comes from."""
    if trajectory_file is not None and settings.trajectory.kind != "auto":
        raise ReconError(
            f"Both --trajectory and trajectory.kind={settings.trajectory.kind} are given. Leave one out."
        )
    trajectory_path = None if trajectory_file is None else Path(trajectory_file)
    if isinstance(file, Workspace):
        return assemble_arrays(file, settings, trajectory_path)
    return assemble_scan(file, settings, trajectory_path)
