"""One classic MR cine series: a file for each slice and cardiac phase."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Self

import numpy as np
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage
from pydicom.valuerep import format_number_as_ds

from recon.io.dicom.study import new_uid
from recon.io.nifti import Image
from recon.io.scan.geometry import Geometry, nearest_view

_RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])

BITS = 12
BRIGHTEST = 2**BITS - 1
#: Stands in where the file gave the phases but no times, because viewers tell phases apart by time.
NOMINAL_BEAT_S = 1.0


@dataclass(frozen=True, eq=False)
class Slicing:
    """Slices follow each other along the normal, which is the row direction crossed with the column's.

    Attributes
    ----------
    order, signs
        The voxel axis that runs along a row, down a column and through the slices, and whether forwards.
    """

    geometry: Geometry
    order: tuple[int, int, int]
    signs: tuple[int, int, int]

    @classmethod
    def as_shown(cls, geometry: Geometry, right: np.ndarray, down: np.ndarray) -> Self:
        """From the RAS directions to the right and down on the screen, each along a voxel axis."""
        cosines = (np.stack([right, down, np.cross(right, down)]) * _RAS_TO_LPS) @ geometry.axes
        order = np.abs(cosines).argmax(axis=1)
        return cls(
            geometry, tuple(order.tolist()), tuple(np.sign(cosines[range(3), order]).astype(int).tolist())
        )

    @classmethod
    def radiological(cls, geometry: Geometry) -> Self:
        """The scan's own slices if it is 2D or they are thick, and otherwise those closest to axial."""
        thickness = np.where(np.array(geometry.matrix) == 1, np.inf, geometry.voxel_mm)
        is_sliced = thickness.max() > 1.2 * np.median(thickness)
        through = int(thickness.argmax() if is_sliced else np.abs(geometry.axes[2]).argmax())
        return cls.as_shown(geometry, *nearest_view(geometry.affine, through)[1])

    @classmethod
    def upright(cls, geometry: Geometry) -> Self:
        """For a reformat, whose axes run right, up and through the slices."""
        right, up, _ = geometry.axes.T * _RAS_TO_LPS
        return cls.as_shown(geometry, right, -up)

    @property
    def directions(self) -> np.ndarray:
        """Rows: the LPS directions along a row, down a column and through the slices."""
        return self.geometry.axes.T[list(self.order)] * np.array(self.signs)[:, None]

    @property
    def spacing_mm(self) -> np.ndarray:
        """Along each of the ``directions``."""
        return self.geometry.voxel_mm[list(self.order)]

    @property
    def positions(self) -> np.ndarray:
        """(slices, 3) LPS centres of each slice's first pixel."""
        size, first = np.array(self.geometry.matrix), np.zeros(3)
        first[list(self.order)] = np.where(np.array(self.signs) < 0, size[list(self.order)] - 1, 0)
        corner = (self.geometry.affine[:3] @ np.append(first, 1)) * _RAS_TO_LPS
        return corner + np.outer(np.arange(size[self.order[2]]) * self.spacing_mm[2], self.directions[2])

    def cut(self, volume: np.ndarray) -> np.ndarray:
        """An (x, y, z) volume as (slices, rows, columns)."""
        return volume.transpose(self.order)[tuple(slice(None, None, sign) for sign in self.signs)].T


@dataclass(frozen=True)
class Greys:
    """The image's values that are stored as the largest number, and that are shown as white."""

    largest: float
    white: float

    @property
    def window_width(self) -> int:
        """In stored values. The window begins at zero."""
        return max(round(BRIGHTEST * self.white / self.largest), 2)

    def stored(self, values: np.ndarray) -> np.ndarray:
        return np.rint(np.clip(values / self.largest, 0, 1) * BRIGHTEST).astype("<u2")


@dataclass(frozen=True, eq=False)
class Series:
    """The heartbeat of an image with one respiratory state.

    Attributes
    ----------
    name, number
        Of its folder, and in its study.
    reformatted_mm
        The thickness of slices that were interpolated; None for the image's own voxels.
    """

    name: str
    number: int
    description: str
    image: Image
    slicing: Slicing
    reformatted_mm: float | None = None


def write_series(folder: Path, series: Series, study: Dataset, greys: Greys, comment: str) -> None:
    """Make ``folder``, and fill it. Instance numbers run through the phases of one slice, then the next."""
    folder.mkdir(parents=True)
    dataset, phases = deepcopy(study), series.image.shape[0]
    _describe(dataset, series, greys, comment)
    _describe_pixels(dataset, series, greys)
    step_ms = 1e3 * (series.image.cardiac_bin_s or NOMINAL_BEAT_S / phases)
    if phases > 1:
        dataset.ScanOptions, dataset.BodyPartExamined = "CG", "HEART"
        dataset.CardiacNumberOfImages = dataset.NumberOfTemporalPositions = phases
        dataset.NominalInterval = round(phases * step_ms)
        if series.image.cardiac_bin_s:
            dataset.HeartRate = round(6e4 / (phases * step_ms))
    else:
        dataset.ScanOptions = dataset.Laterality = ""
    positions = series.slicing.positions
    dataset.ImagesInAcquisition = phases * len(positions)
    places = [_decimals([*position, position @ series.slicing.directions[2]]) for position in positions]
    for phase in range(phases):
        if phases > 1:
            dataset.TriggerTime, dataset.TemporalPositionIdentifier = f"{phase * step_ms:.2f}", phase + 1
        for index, pixels in enumerate(series.slicing.cut(greys.stored(series.image.frame(phase, 0)))):
            *dataset.ImagePositionPatient, dataset.SliceLocation = places[index]
            dataset.InstanceNumber = number = index * phases + phase + 1
            dataset.SOPInstanceUID = dataset.file_meta.MediaStorageSOPInstanceUID = new_uid()
            dataset.add_new("PixelData", "OW", pixels.tobytes())
            dataset.save_as(folder / f"{number:06}.dcm", enforce_file_format=True)


def _describe(dataset: Dataset, series: Series, greys: Greys, comment: str) -> None:
    now = datetime.now()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.SOPClassUID, dataset.Modality = MRImageStorage, "MR"
    dataset.ImageType = ["DERIVED", "SECONDARY", "MPR" if series.reformatted_mm else "OTHER"]
    dataset.SeriesInstanceUID, dataset.SeriesNumber, dataset.AcquisitionNumber = new_uid(), series.number, 1
    dataset.SeriesDescription = f"RESEARCH {series.description}"
    dataset.ProtocolName = f"recon_{series.name}"
    dataset.SeriesDate = dataset.ContentDate = f"{now:%Y%m%d}"
    dataset.SeriesTime = dataset.ContentTime = f"{now:%H%M%S}"
    dataset.Manufacturer = dataset.ManufacturerModelName = "recon"
    dataset.SoftwareVersions = version("recon")
    dataset.DerivationDescription = (
        f"Made by recon. {BRIGHTEST} stands for {greys.largest:.7g} in image.nii.gz."
    )
    dataset.ImageComments, dataset.BurnedInAnnotation = comment, "NO"
    dataset.ScanningSequence, dataset.SequenceVariant = "RM", "NONE"  # research mode
    dataset.MRAcquisitionType = (
        "3D" if series.reformatted_mm or min(series.image.geometry.matrix) > 1 else "2D"
    )
    dataset.RepetitionTime = dataset.EchoTime = dataset.EchoTrainLength = None


def _describe_pixels(dataset: Dataset, series: Series, greys: Greys) -> None:
    slicing = series.slicing
    across, down, through = _decimals(slicing.spacing_mm)
    dataset.Columns, dataset.Rows = (slicing.geometry.matrix[axis] for axis in slicing.order[:2])
    dataset.ImageOrientationPatient = _decimals(slicing.directions[:2].ravel())
    dataset.PixelSpacing, dataset.SpacingBetweenSlices = [down, across], through
    dataset.SliceThickness = _decimals([series.reformatted_mm])[0] if series.reformatted_mm else through
    dataset.SamplesPerPixel, dataset.PhotometricInterpretation = 1, "MONOCHROME2"
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, BITS, BITS - 1
    dataset.PixelRepresentation = 0
    dataset.WindowWidth, dataset.WindowCenter = greys.window_width, greys.window_width // 2


def _decimals(values: Iterable[float]) -> list[str]:
    """Within the 16 characters that DICOM gives a number."""
    return [format_number_as_ds(round(float(value), 8) + 0.0) for value in values]
