"""Many volumes from one grid onto another, by linear interpolation."""

import numpy as np
import torch
from nibabel.affines import from_matvec, voxel_sizes

from recon.errors import ReconError


class Resampler:
    """From volumes of this ``matrix`` and ``affine`` to a grid. ``seen`` is 1 where they cover it.

    With ``averaging``, a voxel of the grid that spans several of theirs is sampled at several points.
    """

    def __init__(
        self,
        matrix: tuple[int, ...],
        affine: np.ndarray,
        shape: tuple[int, ...],
        grid: np.ndarray,
        averaging: bool = True,
    ) -> None:
        to_index = np.linalg.solve(affine, grid)
        spans = voxel_sizes(to_index) * averaging
        self._samples = samples = np.clip(np.rint(spans / 1.5), 1, 3).astype(int)
        to_index = to_index @ from_matvec(np.diag(1 / samples), 0.5 / samples - 0.5)
        size = np.array(matrix)
        # torch wants the last axis first, and the volume's faces at -1 and 1.
        to_unit = torch.from_numpy(
            (from_matvec(np.diag(2 / size), 1 / size - 1) @ to_index)[2::-1].astype("f4")
        )
        a, b, c = (
            torch.from_numpy(np.arange(count, dtype="f4"))[:, None] * step
            for count, step in zip(shape * samples, to_unit.T, strict=False)
        )
        self._points = ((a + to_unit[:, 3])[:, None, None] + b[:, None] + c)[None]
        x, y, z = (self._points.abs() <= 1).unbind(-1)
        inside = (x & y & z).float()
        self.seen = self._averaged(inside[None])[0]

    def __call__(self, volume: np.ndarray) -> np.ndarray:
        """Of one (x, y, z) volume, or of (n, x, y, z) ones."""
        if volume.dtype != np.float32 or min(volume.strides) < 0 or not volume.flags.writeable:
            volume = np.abs(volume).astype(np.float32)
        volumes = torch.from_numpy(volume if volume.ndim == 4 else volume[None])[None]
        sampled = torch.nn.functional.grid_sample(volumes, self._points, "bilinear", "border", False)
        values = np.abs(self._averaged(sampled))
        if not np.isfinite(values).all():
            raise ReconError("The image holds NaN or infinite values. Replace them, or reconstruct it again.")
        return values if volume.ndim == 4 else values[0]

    def _averaged(self, values: torch.Tensor) -> np.ndarray:
        if self._samples.max() > 1:
            values = torch.nn.functional.avg_pool3d(values, self._samples.tolist())
        return values[0].numpy()
