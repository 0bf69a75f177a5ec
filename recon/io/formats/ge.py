"""GE's P-files and ScanArchives, recognised only to say how to convert them."""

import re
from pathlib import Path
from typing import NoReturn

import h5py

from recon.io.files import needs_converting, open_hdf5
from recon.io.formats import Format


def _recognises(path: Path, start: bytes) -> bool:
    if not h5py.is_hdf5(path):
        return bool(re.search(rb"GE_MED_NMR|INVALIDNMR", start[:256])) or path.suffix == ".7"
    with open_hdf5(path) as file:
        return "Header/DownloadMetaData.xml" in file or path.name.startswith("ScanArchive_")


def _refuse(path: Path) -> NoReturn:
    raise needs_converting(path, "GE")


FORMAT = Format("GE", (), _recognises, _refuse)
