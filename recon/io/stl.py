"""Surfaces as binary STL."""

from pathlib import Path

import numpy as np


def write_stl(path: Path, triangles: np.ndarray) -> None:
    """Write (n, 3, 3) RAS corners in LPS, which 3D Slicer reads from the header, and else assumes."""
    corners = triangles * [-1, -1, 1]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facets = np.zeros(len(corners), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
    facets["corners"] = corners
    facets["normal"] = normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-30)
    header = b"recon surface in mm. SPACE=LPS".ljust(80)
    path.write_bytes(header + len(facets).to_bytes(4, "little") + facets.tobytes())
