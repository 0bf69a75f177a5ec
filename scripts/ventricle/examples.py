"""A random heart as a random scanner would show it, on a network's grid."""

import numpy as np
from hearts import Heart
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation
from solids import F, noise

from recon.evaluation.grids import LOCATOR_MM, OUTLINER_SHAPE, OUTLINER_STEPS, levelled

_LOCATOR_SHAPE, _AXIS_FIRST = (48, 48, 48), np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]])


def example(name: str, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The image, where it was seen, the three true shares, and the direction of the apex."""
    u, heart = rng.uniform, Heart(rng)
    body = u(0.85, 1.2) if rng.random() < 0.65 else u(0.38, 0.9)
    sliced = rng.random() < (0.2 if heart.phantom else 0.42)
    astray = rng.random() < 0.05
    if name == "locator":
        shape, steps, miss = _LOCATOR_SHAPE, np.full(3, LOCATOR_MM / body), rng.normal(0, 22, 3)
        aligned, tilt = sliced and rng.random() < 0.85, 0.1
    else:
        shape, steps = OUTLINER_SHAPE, OUTLINER_STEPS * heart.size_mm * rng.lognormal(0, 0.09)
        miss, aligned, tilt = rng.normal(0, 25 if astray else 5, 3), not astray, 0.09 if sliced else 0.13
    turn = Rotation.from_rotvec([*rng.normal(0, tilt, 2), 0]) * Rotation.from_rotvec([0, 0, u(0, 7)])
    axes = (turn if aligned else Rotation.random(random_state=rng)).as_matrix() @ _AXIS_FIRST
    upside_down = rng.random() < (0.5 if name == "locator" else 0.1)
    axes *= [-1 if upside_down else 1, rng.choice([-1, 1]), 1]
    lines = [(np.arange(side) - (side - 1) / 2) * step for side, step in zip(shape, steps, strict=True)]
    centre = heart.middle + miss
    if sliced:
        image, shares, seen = _stack(heart, axes, centre, lines, body, aligned, rng)
    else:
        image, shares, seen = _volume(heart, axes, centre, lines, body, rng)
    if rng.random() < 0.25:
        for axis in rng.choice(3, rng.integers(1, 4)):
            kept = lines[axis] * rng.choice([-1, 1]) < u(0.35, 1) * lines[axis][-1]
            seen = seen * np.expand_dims(kept, [other for other in range(3) if other != axis])
    seen = np.broadcast_to(seen, shape).astype(F)
    if name == "locator":
        image = levelled(image * seen, seen)
    elif (shares[2] > 0.6).any():
        image = image / max(np.median(image[shares[2] > 0.6]), 0.1)
    return image * F(rng.lognormal(0, 0.08)), seen, shares, F(axes[2] * (not heart.closed))


def _points(axes: np.ndarray, centre: np.ndarray, lines: list[np.ndarray]) -> np.ndarray:
    along = np.ix_(*map(F, lines))
    return np.stack(
        [
            F(at) + a * along[0] + b * along[1] + c * along[2]
            for at, (a, b, c) in zip(centre, F(axes), strict=True)
        ]
    )


def _volume(
    heart: Heart, axes: np.ndarray, centre: np.ndarray, lines: list, body: float, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    steps, points = [line[1] - line[0] for line in lines], _points(axes, centre, lines)
    drawing = heart.draw(points.reshape(3, -1), steps[1], steps[0], False)
    water, fat = (each.reshape(points.shape[1:]) for each in (drawing.water, drawing.fat))
    voxel_mm = min((rng.uniform(1, 4) if rng.random() < 0.8 else rng.uniform(4, 7.5)) / body, 9)
    image = _scanned(water, fat, points, steps, voxel_mm, rng.random() < 0.12, rng)
    return image, drawing.shares.reshape(3, *image.shape), np.ones(1)


def _stack(
    heart: Heart,
    axes: np.ndarray,
    centre: np.ndarray,
    lines: list,
    body: float,
    short_axis: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, ...]:
    """Thick slices, each from a breath-hold of its own, interpolated as the measure does."""
    u = rng.uniform
    spacing = min((u(8, 11) if rng.random() < 0.7 else u(5, 8)) / body, 13)
    ends = np.array([lines[0][0], lines[0][-1] + spacing]) - u(0, spacing)
    if short_axis:
        covered = np.sort((np.array([u(-26, 10), heart.length + u(-8, 28)]) - centre[2]) / axes[2, 0])
        ends = covered if rng.random() < 0.85 else ends
    middles = np.arange(*ends, spacing)
    within = np.array([-1, 0, 1]) * spacing * u(0.5, 1) / 3
    points = _points(axes, centre, [(middles[:, None] + within).ravel(), *lines[1:]])
    slipped = axes[:, 1:] @ rng.normal(0, u(0, 2.2) * (not heart.phantom), (2, len(middles)))
    points += F(slipped.repeat(3, 1)[..., None, None])
    pixel, layers = lines[1][1] - lines[1][0], (len(middles), 3, *points.shape[2:])
    drawing = heart.draw(points.reshape(3, -1), pixel, within[2], short_axis)
    water, fat = (each.reshape(layers).mean(1) for each in (drawing.water, drawing.fat))
    image = _scanned(water, fat, points[:, 1::3], [np.inf, pixel, pixel], u(1.2, 2.4) / body, False, rng)
    image *= F(rng.lognormal(0, u(0, 0.08), (len(middles), 1, 1)))
    tents = F([np.interp(lines[0], middles, each) for each in np.eye(len(middles))]).T
    shares = drawing.shares.reshape(3, *layers)[:, :, 1]
    seen = np.abs(lines[0] - middles.mean()) < len(middles) * spacing / 2
    return (
        np.tensordot(tents, image, 1),
        np.stack([np.tensordot(tents, s, 1) for s in shares]),
        seen[:, None, None],
    )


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
    if rng.random() < 0.3:
        image = np.minimum(image ** F(rng.lognormal(0, 0.15)), F(u(0.95, 2)))
    return image
