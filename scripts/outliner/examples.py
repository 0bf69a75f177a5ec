"""A random heart as a random scanner would show it, on the network's grid."""

from dataclasses import dataclass

import numpy as np
from chest import LA, LV, PULMONARY, RA, RV, TRABECULAE, Chest
from hearts import Heart
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation
from shapes import Shape, ShapedHeart
from solids import F, noise

from recon.evaluation.grids import STEPS

_SIDE, _SLICES, _PIXELS = 64, 12, 72
_AXIS_FIRST = np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]])


@dataclass
class Example:
    """``shares`` are a drawing's, from 0 to 255. ``is_shaped`` says that both walls are among them."""

    image: np.ndarray
    seen: np.ndarray
    shares: np.ndarray
    is_shaped: bool


def example(kind: str, shapes: list[Shape], rng: np.random.Generator) -> Example:
    u, heart = rng.uniform, _heart(kind, shapes, rng)
    body = u(0.85, 1.2) if rng.random() < (0.8 if kind == "stack" else 0.5) else u(0.38, 0.9)
    astray = rng.random() < 0.08
    step = STEPS[kind] * heart.size_mm * rng.lognormal(0, 0.3 if astray else 0.1)
    miss = rng.normal(0, 40 if astray else 8, 3)
    image, shares, seen = (_stack if kind == "stack" else _volume)(heart, miss, step, body, rng)
    if rng.random() < 0.35:
        for axis in rng.choice(range(kind == "stack", 3), rng.integers(1, 6)):
            kept = np.linspace(-1, 1, image.shape[axis]) * rng.choice([-1, 1]) < u(0.4, 1)
            seen = seen * np.expand_dims(kept, [other for other in range(3) if other != axis])
    is_blood = shares[LV] + shares[RV] * (kind == "volume") - shares[TRABECULAE] > 0.8
    if is_blood.any():
        image = image / max(np.median(image[is_blood]), 0.1)
    if rng.random() < 0.02:  # no heart at all: blobs, or dark blood
        blobs = np.abs(ndimage.gaussian_filter(rng.normal(u(0, 2), 1, image.shape), u(0.5, 3)))
        image = blobs if rng.integers(2) else np.maximum(u(1.1, 1.5) - image, 0)
        image, shares = image / (np.percentile(image, 90) + 1e-6), 0 * shares
    shares = (255 * shares.clip(0, 1) + F(0.5)).astype("u1")
    return Example(F(image), np.broadcast_to(seen, image.shape) > 0, shares, isinstance(heart, ShapedHeart))


def _heart(kind: str, shapes: list[Shape], rng: np.random.Generator) -> Chest:
    if rng.random() < (0.55 if kind == "stack" else 0.2):
        return Heart(rng, phantom=rng.random() < (0.1 if kind == "stack" else 0.5))
    is_ordinary = rng.random() < (0.9 if kind == "stack" else 0.35)
    shape = rng.choice([each for each in shapes if each.is_ordinary == is_ordinary] or shapes)
    squeezes = [0, rng.uniform(), rng.uniform(0.7, 1)] + [0, 0] * (kind == "volume")
    return ShapedHeart(rng, shape, rng.choice(squeezes))


def _line(count: int, step: float) -> np.ndarray:
    return (np.arange(count) - (count - 1) / 2) * step


def _points(axes: np.ndarray, centre: np.ndarray, lines: list[np.ndarray]) -> np.ndarray:
    along = np.ix_(*map(F, lines))
    return np.stack(
        [
            F(at) + a * along[0] + b * along[1] + c * along[2]
            for at, (a, b, c) in zip(centre, F(axes), strict=True)
        ]
    )


def _volume(heart: Chest, miss: np.ndarray, step: float, body: float, rng: np.random.Generator) -> tuple:
    """Along the patient's axes, or nearly so, but for a few hearts that lie anyhow."""
    turn = Rotation.from_rotvec(rng.normal(0, 0.2, 3))
    if rng.random() < (0.8 if heart.phantom else 0.3 if isinstance(heart, Heart) else 0.03):
        turn = Rotation.random(random_state=rng)
    axes = heart.from_patient @ turn.as_matrix()
    centre = heart.middle + miss + (0 if heart.phantom else heart.from_patient @ [6, -12, 14])
    points = _points(axes, centre, [_line(_SIDE, step)] * 3)
    drawing = heart.draw(points.reshape(3, -1), step, step, False)
    water, fat = (each.reshape(points.shape[1:]) for each in (drawing.water, drawing.fat))
    voxel_mm = (
        rng.uniform(0.8, 1.6) if rng.random() < 0.45 else rng.uniform(1, 4 if rng.random() < 0.8 else 7)
    )
    image = _scanned(water, fat, points, [step] * 3, min(voxel_mm / body, 9), rng.random() < 0.1, rng)
    return image, drawing.shares.reshape(-1, *image.shape), np.ones(1)


def _stack(heart: Chest, miss: np.ndarray, pixel: float, body: float, rng: np.random.Generator) -> tuple:
    """Thick slices, each from a breath-hold of its own. Most are along the short axis."""
    u, short_axis = rng.uniform, rng.random() < 0.92
    turn = Rotation.from_rotvec([*rng.normal(0, 0.09, 2), 0]) * Rotation.from_rotvec([0, 0, u(0, 7)])
    axes = (turn if short_axis else Rotation.random(random_state=rng)).as_matrix() @ _AXIS_FIRST
    spacing = min((u(8.5, 12) if rng.random() < 0.8 else u(5, 9)) / body, 13.5)
    centre, middles = heart.middle + miss, _line(_SLICES, spacing)
    seen = np.ones(_SLICES)
    if short_axis and rng.random() < 0.9:
        heights = centre[2] + middles * axes[2, 0]
        seen = (heights > u(-28, 4)) & (heights < heart.length + u(-8, 28))
    within = np.array([-1, 0, 1]) * spacing * u(0.5, 1) / 3
    points = _points(axes, centre, [(middles[:, None] + within).ravel(), *[_line(_PIXELS, pixel)] * 2])
    slipped = axes[:, 1:] @ rng.normal(0, u(0, 2.2) * (not heart.phantom), (2, _SLICES))
    points += F(slipped.repeat(3, 1)[..., None, None])
    layers = _SLICES, 3, _PIXELS, _PIXELS
    drawing = heart.draw(points.reshape(3, -1), pixel, within[2], short_axis)
    water, fat = (each.reshape(layers).mean(1) for each in (drawing.water, drawing.fat))
    image = _scanned(water, fat, points[:, 1::3], [np.inf, pixel, pixel], u(1.2, 2.4) / body, False, rng)
    image *= F(rng.lognormal(0, u(0, 0.08), (_SLICES, 1, 1)))
    shares = drawing.shares.reshape(-1, *layers)[:, :, 1]
    if short_axis and not heart.phantom:
        _in_or_out(
            shares,
            drawing.annuli.reshape(2, *layers)[:, :, 1],
            round((u(0, 6) + u(3, 9) * heart.squeeze) / spacing),
        )
    return image, shares, seen[:, None, None]


def _in_or_out(shares: np.ndarray, annuli: np.ndarray, lower: int) -> None:
    """A reader gives a basal slice to the ventricle or to what lies above, and draws no line across a pool.

    The right ventricle begins at least so many slices ``lower`` than the left, as its base descends further.
    Neither begins where a slice shows its outflow tract alone.
    """
    areas, beside = shares.sum(axis=(2, 3)), annuli.sum(axis=(2, 3))
    is_basal = np.arange(_SLICES) < areas[LV].argmax()
    is_wide = areas[:LA] + beside > [[0.45], [0.6]] * areas[:LA].max(axis=1, keepdims=True)
    has_left = ~is_basal | (is_wide[LV] & (areas[LV] > 0.7 * beside[LV]))
    has_right = ~is_basal | (has_left & is_wide[RV] & (areas[RA] < 0.5 * areas[RV]))
    if has_left.argmax():  # Otherwise the base lies above the slices.
        has_right[: has_left.argmax() + lower] = False
    for ventricle, atrium, is_in in ((LV, LA, has_left), (RV, RA, has_right)):
        shares[ventricle, is_in] += annuli[ventricle, is_in]
        shares[atrium, is_in] -= annuli[ventricle, is_in]
        shares[atrium if ventricle == LV else PULMONARY, ~is_in] += shares[ventricle, ~is_in]
        shares[ventricle, ~is_in] = 0


def _scanned(
    water: np.ndarray,
    fat: np.ndarray,
    points: np.ndarray,
    steps: list,
    voxel_mm: float,
    smeared: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """Shading, fat out of phase, noise, a ball of k-space, the magnitude, and the blur of interpolation."""
    u, shape = rng.uniform, water.shape
    shading = F(u(0, 0.14)) * noise(points.reshape(3, -1), rng, 140).reshape(shape)
    shading += np.tensordot(F(rng.normal(0, u(0, 0.006), 3)), points - points[:, :1, :1, :1], 1)
    signal = (water + np.complex64(np.exp(1j * rng.choice([0, u(0, np.pi), u(2.2, np.pi)]))) * fat) * np.exp(
        shading - shading.mean()
    )
    k = np.ix_(*[F(fft.fftfreq(side) / step) for side, step in zip(shape, steps, strict=True)])
    reach = np.sqrt(sum(each**2 for each in k)) * F(2 * voxel_mm)
    window = np.clip((1 - reach) * F(u(2, 10)) + F(0.5), 0, 1) * np.exp(
        -F(u(0, 1.2) * rng.integers(2)) * reach**2
    )
    if smeared:
        normal = F(Rotation.random(random_state=rng).as_matrix()[0] * u(2, 4.5))
        window *= np.exp(-F(2 * np.pi**2) * sum(n * each for n, each in zip(normal, k, strict=True)) ** 2)
    spread = F(u(0, 0.3) ** 2 * rng.choice([0.1, 1]) / np.sqrt(np.mean(window**2)))
    signal += spread * rng.standard_normal((*shape, 2), F).view(np.complex64)[..., 0]
    image = np.abs(fft.ifftn(fft.fftn(signal) * window))
    image = ndimage.gaussian_filter(image, 0.4 * voxel_mm / np.array(steps), truncate=2.5)
    return image
