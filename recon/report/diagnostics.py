"""``diagnostics.npz``: the evidence on gating and coils that a run's report is drawn from.

Version 1 holds ``format_version``, and of the following whatever the run had:

=============== ============================ ==========================================================
``time_s``      (n,) float64                 when each SI readout was taken
``projections`` (n, positions) uint8         SI projections, inferior first, scaled to 0-255
``source``      text                         ``pilot_tone``, if those are its channels instead
``respiratory`` (n,) float32                 depth of inspiration
``cardiac``     (n,) float32                 the signal behind the triggers
``coil_maps``   (coils, x, y, z) complex64   every few voxels, at most 24 along an axis
=============== ============================ ==========================================================
"""

import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from recon.errors import ReconError
from recon.gating.result import Gating, MotionSignals
from recon.versions import VERSIONS, readable_version

MAP_SIZE, PROJECTION_SIZE = 24, 192


@dataclass(frozen=True, eq=False)
class Diagnostics:
    signals: MotionSignals | None = None
    coil_maps: np.ndarray | None = None


def write_diagnostics(path: str | Path, gating: Gating, coil_maps: np.ndarray | None) -> None:
    """Store the gating signals and a thinned copy of the (coils, x, y, z) maps."""
    arrays: dict[str, Any] = {"format_version": VERSIONS["diagnostics"]}
    if (signals := gating.signals) is not None:
        projections = signals.projections[:, _thin(signals.projections.shape[1], PROJECTION_SIZE)]
        white = np.percentile(projections, 99.5) or 1.0
        arrays["time_s"] = np.asarray(signals.time_s, np.float64)
        arrays["projections"] = np.rint(255 * np.clip(projections / white, 0, 1)).astype(np.uint8)
        if signals.source != MotionSignals.source:
            arrays["source"] = signals.source
        for name in ("respiratory", "cardiac"):
            if (signal := getattr(signals, name)) is not None:
                arrays[name] = np.asarray(signal, np.float32)
    if coil_maps is not None:
        x, y, z = (_thin(size, MAP_SIZE) for size in coil_maps.shape[1:])
        arrays["coil_maps"] = np.asarray(coil_maps[:, x, y, z], np.complex64)
    with Path(path).open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_diagnostics(path: str | Path) -> Diagnostics:
    try:
        with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        readable_version("diagnostics", int(arrays["format_version"]), path)
        return Diagnostics(_signals(arrays), arrays.get("coil_maps"))
    except ReconError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ReconError(
            f"{path} is missing or damaged. Repeat the run with output.overwrite=true."
        ) from error


def _signals(arrays: dict[str, np.ndarray]) -> MotionSignals | None:
    if "time_s" not in arrays:
        return None
    source = str(arrays.get("source", MotionSignals.source))
    return MotionSignals(
        arrays["time_s"], arrays["projections"], arrays.get("respiratory"), arrays.get("cardiac"), source
    )


def _thin(size: int, most: int) -> slice:
    """At most ``most`` evenly spaced indices, the centre among them."""
    step = -(-size // most)
    return slice(size // 2 % step, None, step)
