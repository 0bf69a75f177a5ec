"""Where a run found the heart."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from recon.scan.geometry import Geometry


@dataclass(frozen=True, eq=False)
class RecordedHeart:
    """The ``heart`` entry of ``run.json``. Whatever the run did not record is None.

    Attributes
    ----------
    region, box
        (3, 2) start and stop voxel indices of the heart, and of where fine motion was solved.
    centre
        In RAS millimetres.
    reason
        Why no heart was found.
    """

    region: np.ndarray | None = None
    box: np.ndarray | None = None
    centre: np.ndarray | None = None
    reason: str | None = None

    @classmethod
    def from_record(cls, record: dict[str, Any], geometry: Geometry) -> "RecordedHeart":
        if not (entry := record.get("heart")):
            return cls()
        if not entry["found"]:
            return cls(reason=str(entry.get("reason") or "The run gives no reason."))
        region, box = (_spans(entry.get(name), geometry) for name in ("region", "box"))
        centre = entry.get("centre_ras_mm")
        if centre is None and region is not None:
            centre = apply_affine(geometry.affine, (region.sum(axis=1) - 1) / 2)
        return cls(region, box, None if centre is None else np.asarray_chkfinite(centre, float).reshape(3))

    def white(self, volume: np.ndarray) -> float:
        """The value to show as white: that of the heart's brightest parts, or else of the whole volume's."""
        part = volume if self.region is None else volume[tuple(slice(*span) for span in self.region)]
        return float(np.percentile(part[tuple(slice(None, None, max(n // 32, 1)) for n in part.shape)], 99.5))


def _spans(entry: Any, geometry: Geometry) -> np.ndarray | None:
    if entry is None:
        return None
    spans = np.clip(np.array(entry, int).reshape(3, 2), 0, np.array(geometry.matrix)[:, None])
    if (spans[:, 0] >= spans[:, 1]).any():
        raise ValueError(f"the heart's region {entry} holds no voxel")
    return spans
