"""Random hearts from the label maps of HVSMR-2.0 (Pace et al., 2024), which have blood and nothing else.

Each gets walls, a phase of the beat, other proportions and a chest.
"""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from chest import AORTA, LA, LV, PULMONARY, RA, RV, RV_WALL, TRABECULAE, WALL, Chest, Drawing
from scipy import fft, ndimage
from solids import F, joined, lookup, noise, share

_STEP_MM, _ADULT_ML, _QUANTUM_MM, _FLOW_STEP = 1.7, 270, 0.25, 3
#: The fields hold the blood's share of each pool, and the distances to both cavities and the other pools.
_CAVAL, _TO_LV = 6, 7


@dataclass(frozen=True)
class Shape:
    """A label map at an adult's size. ``to_index`` takes the chest's coordinates to those of its fields.

    ``flows`` empty the left ventricle, the right one and the atria, each by a factor of e.
    """

    fields: np.ndarray
    flows: np.ndarray
    to_index: np.ndarray
    from_patient: np.ndarray
    cavities_ml: np.ndarray
    middle: np.ndarray
    length: float
    is_ordinary: bool


def _distance(mask: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_edt(~mask, _STEP_MM) if mask.any() else np.full(mask.shape, 99.0)


def _cavity(blood: np.ndarray, others: np.ndarray, radius_mm: float) -> np.ndarray:
    """The signed distance to a ventricle with its trabeculae: its blood, closed by a ball."""
    closed = (_distance(_distance(blood) > radius_mm) > radius_mm) & (others > 2.5) | blood
    inside = np.where(closed, _STEP_MM / 2 - _distance(~closed), _distance(closed) - _STEP_MM / 2)
    return ndimage.gaussian_filter(inside, 0.7)


def _flow(source: np.ndarray) -> np.ndarray:
    """The field without curl whose divergence is the ``source``, in voxels of the fields."""
    source = ndimage.uniform_filter(F(source), _FLOW_STEP)[::_FLOW_STEP, ::_FLOW_STEP, ::_FLOW_STEP]
    k = np.ix_(*[2 * np.pi * fft.fftfreq(2 * side) for side in source.shape])
    potential = fft.fftn(source, [2 * side for side in source.shape]) / -(sum(each**2 for each in k) + 1e-9)
    return _FLOW_STEP * F(
        np.gradient(
            fft.ifftn(potential * (sum(each**2 for each in k) > 0)).real[tuple(map(slice, source.shape))]
        )
    )


def read_shape(path: Path) -> Shape:
    labels = np.asarray(nib.as_closest_canonical(nib.load(path)).dataobj).clip(0, _CAVAL + 1)
    step = _STEP_MM * (np.count_nonzero((labels > 0) & (labels < 5)) / (1.4e3 * _ADULT_ML)) ** (1 / 3)
    pools = torch.from_numpy(F(labels == np.arange(1, _CAVAL + 2).reshape(-1, 1, 1, 1)))[None]
    pools = torch.nn.functional.interpolate(pools, scale_factor=2 / step, mode="trilinear")
    blood = np.pad(torch.nn.functional.avg_pool3d(pools, 2)[0].numpy(), [(0, 0), *[(9, 9)] * 3])
    left, right, rest = blood[LV] > 0.5, blood[RV] > 0.5, blood[LA:].sum(0) > 0.5
    to_left, to_right = _cavity(left, _distance(right | rest), 12), _cavity(right, _distance(left | rest), 7)
    distances = np.stack([to_left, to_right, _distance(rest) - _STEP_MM / 2]) / _QUANTUM_MM
    fields = np.concatenate([127 * blood, distances])
    flows = np.concatenate([_flow(each) for each in (to_left < 0, to_right < 0, blood[LA] + blood[RA])])

    main, other = to_left < 0, to_right < 0
    if main.sum() < 0.3 * other.sum():
        main, other = other, main
    inlet = np.argwhere(ndimage.binary_dilation(main) & (blood[LA] > 0.5))
    if len(inlet) < 30:
        inlet = np.argwhere(ndimage.binary_dilation(main, iterations=2) & (blood[LA] + blood[RA] > 0.5))
    base, points = inlet.mean(0), np.argwhere(main)
    apical = points[np.argsort(np.linalg.norm(points - base, axis=1))[-len(points) // 20 :]].mean(0) - base
    apical /= np.linalg.norm(apical)
    lateral = points.mean(0) - np.argwhere(other if other.any() else rest).mean(0)
    lateral -= (lateral @ apical) * apical
    lateral /= np.linalg.norm(lateral)
    anterior = np.cross(apical, lateral)
    axes = np.stack([lateral, anterior * np.sign(anterior[2]), apical])
    cavities_ml = np.array([(each < 0).sum() for each in (to_left, to_right)]) * _STEP_MM**3 / 1e3
    has_defect = (ndimage.binary_dilation(left) & right).sum() > 10
    return Shape(
        np.ascontiguousarray(np.moveaxis(fields, 0, -1).clip(-127, 127).round(), np.int8),
        np.ascontiguousarray(np.moveaxis(flows, 0, -1)),
        nib.affines.from_matvec(axes.T / _STEP_MM, base),
        axes,
        cavities_ml,
        _STEP_MM * axes @ (np.argwhere(main | other).mean(0) - base),
        _STEP_MM * float(((points - base) @ apical).max()),
        bool(cavities_ml.min() > 0.45 * cavities_ml.max() and not has_defect),
    )


class ShapedHeart(Chest):
    def __init__(self, rng: np.random.Generator, shape: Shape, squeeze: float) -> None:
        super().__init__(rng)
        u, self.shape, self.squeeze, self.from_patient = rng.uniform, shape, squeeze, shape.from_patient
        build = rng.normal(0, [0.22, 0.22, 0.2] if shape.is_ordinary else [0.3, 0.3, 0.3]).clip(-0.5, 0.6)
        ejected = -np.log(1 - squeeze * np.clip(u(0.2, 0.75) + rng.normal(0, 0.08, 2), 0.05, 0.8))
        self.emptying = build + np.array([*ejected, -0.4 * ejected.mean()])
        left = u(5, 11) if rng.random() < 0.7 else u(9, 16)
        right = u(1.5, 4.5) if rng.random() < (0.85 if shape.is_ordinary else 0.2) else u(4, 14)
        self.thick = np.array([left, right]) * (1 + 0.25 * squeeze)
        full_ml = shape.cavities_ml * np.exp(-build[:2])
        wall_ml = 0.65 * (full_ml[0] ** (1 / 3) + 0.16 * left) ** 3 - 0.65 * full_ml[0]
        self.size_mm = 10 * (full_ml.sum() + wall_ml) ** (1 / 3)
        self.middle, self.length, self.reach = shape.middle, shape.length, 25 + left
        self._stretch = np.eye(3) + rng.normal(0, 0.05, (3, 3))
        self._stretch /= np.linalg.det(self._stretch) ** (1 / 3)

    def _origins(self, points: np.ndarray) -> np.ndarray:
        """The index in the shape's fields from which each point came."""
        rng, shape = self.rng, self.shape
        bend = F(rng.uniform(0.5, 3.5))
        points = F(self._stretch) @ points + bend * np.stack([noise(points, rng, 70) for _ in range(3)])
        index = F(shape.to_index[:3, :3]) @ points + F(shape.to_index[:3, 3:])
        flow = np.moveaxis(shape.flows.reshape(*shape.flows.shape[:3], 3, 3), -2, -1) @ F(self.emptying / 4)
        nodes = F(np.indices(flow.shape[:3]).reshape(3, -1))
        moved = np.zeros_like(nodes)
        for _ in range(4):
            moved += lookup(flow, nodes + moved / F(_FLOW_STEP))
        moved = np.ascontiguousarray(moved.T).reshape(flow.shape)
        return index + lookup(moved, index / F(_FLOW_STEP))

    def draw(self, points: np.ndarray, edge_mm: float, slab_mm: float, whole_slices: bool) -> Drawing:
        rng, u = self.rng, self.rng.uniform
        fields = lookup(self.shape.fields, self._origins(points))
        blood, (to_left, to_right, to_rest) = fields[:_TO_LV] / F(127), fields[_TO_LV:] * F(_QUANTUM_MM)
        self._begin(points, edge_mm)
        canvas, pooled = self._canvas, blood.sum(0)

        # Walls thin out towards the valves, and the left one towards the apex.
        taper = np.clip(F(u(0.2, 0.6)) + to_rest / F(u(8, 20)), 0, 1)
        taper *= np.clip(1 + F(u(0, 0.2)) * self._coarse, 0.4, 1.6)
        apex = 1 - F(u(0, 0.6)) * np.clip(points[2] / F(self.length), 0, 1) ** 4
        left, right = to_left - F(self.thick[0]) * taper * apex, to_right - F(self.thick[1]) * taper
        outer = joined(joined(left, right, u(4, 12)), to_rest - F(u(0.8, 3)), u(1, 6))
        self._chest(np.maximum(outer, np.minimum(to_left, to_right) - F(u(25, 60))))
        canvas.paint(outer, self.muscle)

        cavities = np.stack([share(to_left, edge_mm), share(to_right, edge_mm)])
        cavities = np.maximum(cavities * (1 - pooled + blood[:LA]), blood[:LA])
        if rng.random() < 0.45:
            blood[:LA] *= 1 - self._strands(np.stack([to_left, to_right]), to_rest)
            pooled = blood.sum(0)
        trabeculae = cavities - blood[:LA]
        if whole_slices:
            # A reader also draws round trabeculae that are too fine to see, or pressed together.
            depth = np.clip(to_rest / F(15), 0, 1) * (1 + F(0.4) * self._coarse) * F(1 + 0.45 * self.squeeze)
            lined = np.stack([share(each - F(u(0.3, 2)) * depth, edge_mm) for each in (to_left, to_right)])
            trabeculae += np.maximum(lined * (1 - pooled + blood[:LA]) - cavities, 0)
            cavities = blood[:LA] + trabeculae
        gains = rng.normal(1, u(0, 0.08), len(blood))
        gains[[RV, RA, PULMONARY, _CAVAL]] *= u(0.55, 1.15) if rng.random() < 0.2 + 0.4 * whole_slices else 1
        if rng.random() < 0.5:
            gains[[LA, AORTA]], gains[[RA, PULMONARY]] = gains[LV], gains[RV]
        # Leaflets and septa are thinner than a voxel, and show as a faint line where two pools touch.
        seams = (
            2 * (pooled**2 - (blood**2).sum(0)) * np.clip(F(u(-0.3, 0.35)) + F(0.2) * self._coarse, 0, 0.7)
        )
        jets = F(u(0, 0.4) * (rng.random() < 0.4)) * np.clip(noise(points, rng, u(12, 35)) - 1, 0, 1)
        spaces = np.clip(F(u(-0.1, 0.35)) + F(u(0, 0.2)) * self._fine, 0, 0.6) * F(1 - self.muscle)
        canvas.fat *= 1 - pooled
        canvas.water = canvas.water * (1 - pooled) + trabeculae.sum(0) * spaces
        canvas.water += (F(gains) @ blood) * (1 - seams) * (1 - jets)

        shares = np.zeros((9, len(pooled)), F)
        shares[:LA], shares[LA:WALL], shares[TRABECULAE] = cavities, blood[LA:_CAVAL], trabeculae.sum(0)
        solid = np.clip(1 - pooled - shares[TRABECULAE], 0, 1)
        septum = np.maximum(to_left + to_right - F(16), 2 - to_rest)
        shares[WALL] = solid * share(np.minimum(left, septum) + self._rim(whole_slices), edge_mm)
        shares[RV_WALL] = solid * share(np.minimum(right, septum), edge_mm)
        annuli = blood[[LA, RA]] * np.stack([to_left < 9, to_right < 13])
        texture = self._texture()
        return Drawing(canvas.water * texture, canvas.fat * texture, shares, annuli)

    def _strands(self, to_cavities: np.ndarray, to_rest: np.ndarray) -> np.ndarray:
        """More trabeculae along the walls, most of all in the right ventricle, and none near a valve."""
        rng, u, edge_mm = self.rng, self.rng.uniform, self._canvas.edge_mm
        size = u(4, 9)
        strands = F(size / 3) * (F(u(0, 0.9)) - noise(self._points, rng, (size, size, u(1, 3) * size)))
        depths = F([[u(0, 7)], [u(3, 14)]]) * np.clip(to_rest / F(25) - F(0.3), 0, 1)
        return share(strands, edge_mm) * share(-to_cavities - depths, edge_mm) * np.minimum(depths, 1)
