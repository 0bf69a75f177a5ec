"""A scan's samples as a screening mends them."""

from dataclasses import dataclass, replace

import numpy as np

from recon.io.scan.raw import RawScan, Readouts, trimmed
from recon.io.scan.screening import Screening
from recon.io.scan.tones import without


def mended(scan: RawScan, screening: Screening) -> RawScan:
    """A channel that is left out holds zeros, so that the others keep their numbers."""
    scan = trimmed(scan, screening.trimmed, screening.trimmed)
    if screening.tones or screening.gains is not None or len(screening.channels):
        scan = replace(scan, samples=_Mended(scan.samples, screening))
    if screening.pilot_tone is not None:
        pilot_tone = _with_gains(screening.pilot_tone[..., None], screening, slice(None))
        scan = replace(scan, pilot_tone=pilot_tone[..., 0])
    return replace(scan, noise=scan.noise if screening.noise is None else screening.noise)


@dataclass(frozen=True, eq=False)
class _Mended:
    samples: Readouts
    screening: Screening

    @property
    def shape(self) -> tuple[int, ...]:
        return self.samples.shape

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return _with_gains(without(self.samples[rows], self.screening.tones, rows), self.screening, rows)


def _with_gains(values: np.ndarray, screening: Screening, rows: np.ndarray | slice) -> np.ndarray:
    values = np.array(values, np.complex64)
    values[:, screening.channels] = 0
    if screening.gains is not None:
        values *= screening.gains[rows, :, None]
    return values
