"""The images in a folder of DICOM files, each with its place and its phase. No name or ID is read."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, dcmread
from pydicom.pixels import get_decoder, iter_pixels
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian

from recon.errors import ReconError
from recon.io.files import reading

_COUNTERS = ("TemporalPositionIndex", "TemporalPositionIdentifier", "InstanceNumber")
_NO_MAGNITUDE = {"P", "PHASE", "PHASE MAP", "VELOCITY", "VELOCITY MAP", "R", "REAL", "I", "IMAGINARY"}


@dataclass(frozen=True, eq=False)
class Plane:
    """One image of a file. ``headers`` are its own functional groups, the shared ones, and the file's."""

    file: Path
    index: int
    headers: list[Dataset]

    def get(self, *keywords: str) -> Any:
        """The first of these that has a value."""
        values = (header.get(keyword) for keyword in keywords for header in self.headers if keyword in header)
        return next((value for value in values if value is not None and value != ""), None)

    def number(self, *keywords: str) -> float:
        """0 where there is none, or an anonymiser has left something else."""
        with suppress(TypeError, ValueError):
            return float(np.nan_to_num(float(self.get(*keywords))))
        return 0.0

    @property
    def position(self) -> np.ndarray:
        return np.array(self.get("ImagePositionPatient"), float).reshape(3)

    @property
    def steps(self) -> np.ndarray:
        """(2, 3) LPS millimetres from a pixel to the next, along a row and down a column."""
        directions = np.array(self.get("ImageOrientationPatient"), float).reshape(2, 3)
        return directions * np.array(self.get("PixelSpacing"), float)[::-1, None]

    @property
    def size(self) -> tuple[int, int]:
        return int(self.number("Columns")), int(self.number("Rows"))

    @property
    def time_ms(self) -> float:
        return self.number("NominalCardiacTriggerDelayTime", "TriggerTime")

    @property
    def rate_bpm(self) -> float:
        """0 unless a plausible one is stated."""
        beat_ms = self.number("RRIntervalTimeNominal", "CardiacRRIntervalSpecified", "NominalInterval")
        rates = (beat_ms and 6e4 / beat_ms, self.number("HeartRate"))
        return next((rate for rate in rates if 15 <= rate <= 700), 0.0)

    @property
    def turn(self) -> tuple[float, ...]:
        """Sorts the images of a series as the scanner numbered them."""
        return *map(self.number, _COUNTERS), self.index


def is_dicom(file: Path) -> bool:
    """Some archives store files without the preamble. Those begin with an element of group 2 or 8."""
    with reading(file), file.open("rb") as stream:
        start = stream.read(132)
    return start[128:] == b"DICM" or start[:2] in (b"\x02\0", b"\x08\0")


def planes_in(file: Path) -> list[Plane]:
    """The magnitude images that have a place in the patient. A report or a screenshot has none."""
    with reading(file):
        try:
            dataset = dcmread(file, stop_before_pixels=True, force=True)
        except Exception:
            if file.read_bytes()[128:132] == b"DICM":
                raise
            return []
        shared, planes = _groups(next(iter(dataset.get("SharedFunctionalGroupsSequence", [])), Dataset())), []
        for index, own in enumerate(dataset.get("PerFrameFunctionalGroupsSequence") or [Dataset()]):
            plane = Plane(file, index, [*_groups(own), *shared, dataset])
            kinds = {*np.ravel(plane.get("FrameType", "ImageType"))[2:], plane.get("ComplexImageComponent")}
            needed = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "Rows", "Columns")
            if (
                all(map(plane.get, needed))
                and plane.number("SamplesPerPixel") < 2
                and not kinds & _NO_MAGNITUDE
            ):
                np.asarray_chkfinite([plane.position, *plane.steps])
                planes.append(plane)
    return planes


def _groups(item: Dataset) -> list[Dataset]:
    return [each.value[0] for each in item if each.VR == "SQ" and each.value and not each.is_private]


def pixels_of(planes: list[Plane]) -> Iterator[np.ndarray]:
    """Each as (column, row), rescaled."""
    file, stored = None, []
    for plane in planes:
        with reading(plane.file):
            if plane.file != file:
                file, stored = plane.file, _decoded(plane.file)
            values = stored[plane.index].T * np.float32(plane.number("RescaleSlope") or 1)
        yield values + plane.number("RescaleIntercept")


def _decoded(file: Path) -> list[np.ndarray]:
    dataset = dcmread(file, force=True)
    plain = ImplicitVRLittleEndian if dataset.original_encoding[0] else ExplicitVRLittleEndian
    syntax = dataset.file_meta.setdefault("TransferSyntaxUID", plain).value
    if not get_decoder(syntax).is_available:
        raise ReconError(
            f"{file} is compressed as {syntax.name}. Run `pip install python-gdcm`, or decompress it."
        )
    return list(iter_pixels(dataset))
