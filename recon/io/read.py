"""One way in for every format."""

from pathlib import Path

from recon.io.files import identify
from recon.io.ismrmrd import open_ismrmrd
from recon.io.scanner import assemble_scan
from recon.io.settings import ReadSettings
from recon.scan.raw import RawScan


def read_scan(
    path: str | Path, settings: ReadSettings | None = None, trajectory_file: str | Path | None = None
) -> RawScan:
    """Open a scan. Its samples and trajectory stay on disk until they are indexed."""
    return assemble_scan(open_ismrmrd(identify(path)[1][0]), settings or ReadSettings(), None)[0]


def input_files(
    path: str | Path, settings: ReadSettings | None = None, trajectory_file: str | Path | None = None
) -> list[Path]:
    """Every file that `read_scan` reads when given the same arguments."""
    settings = settings or ReadSettings()
    named = (path, trajectory_file, settings.coil_maps_file, settings.density_file)
    return list(dict.fromkeys(part for name in named if name is not None for part in identify(name)[1]))
