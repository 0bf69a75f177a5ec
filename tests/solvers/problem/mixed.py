"""Three components in two contrasts under a motion of the test's own, and the same as dense matrices."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import block_diag

from recon.operators import (
    CardiacDifference,
    Identity,
    LinearOperator,
    RespiratoryDifference,
    Signal,
    SpatialDifference,
)
from recon.solvers import Component, Measurements, Term
from tests.dense import difference_matrix, fourier_matrix, random_complex, random_trajectory, spatial_matrix

FRAMES, MATRIX, COARSE = (3, 2), (3, 2, 2), (2, 1, 2)
SHAPES = {"water": (*FRAMES, *MATRIX), "fat": (1, 1, *MATRIX), "drift": (2, 1, *COARSE)}
WEIGHTS = {"water": 0.03, "fat": 0.2, "drift": 0.1}


class Dense(LinearOperator):
    def __init__(self, matrix, input_shape, output_shape):
        super().__init__(input_shape, output_shape)
        self.register_buffer("matrix", matrix)

    def _forward(self, x):
        return (x.flatten(-3) @ self.matrix.T).unflatten(-1, self.output_shape)

    def _adjoint(self, y):
        return (y.flatten(-3) @ self.matrix.conj()).unflatten(-1, self.input_shape)


def shift(phase, state):
    """Along x by the phase, and along y by the state."""
    voxels = np.arange(12).reshape(MATRIX)
    return torch.eye(12, dtype=torch.complex128)[np.roll(voxels, (phase, state), (0, 1)).ravel()]


def enlarging(state):
    return random_complex(12, 4, seed=20 + state) / 2


@dataclass
class Mixed:
    """``encoding`` and ``samples`` are A and b. ``rows`` has each term's weight and matrix, on all of x."""

    data: Measurements
    encoding: np.ndarray
    samples: np.ndarray
    rows: list

    def minimiser(self):
        """Under l2 penalties."""
        hessian = self.encoding.conj().T @ self.encoding + sum(weight * d.T @ d for weight, d in self.rows)
        return np.linalg.solve(hessian, self.encoding.conj().T @ self.samples)


def flat(x):
    return np.concatenate([x[name].detach().cpu().resolve_conj().numpy().ravel() for name in SHAPES])


def water_terms(penalty):
    return [
        Term(kind, penalty, WEIGHTS["water"])
        for kind in (SpatialDifference, CardiacDifference, RespiratoryDifference)
    ]


def mixed_problem(penalty="l2", frames=FRAMES, dtype=torch.complex128, **options):
    """Water takes the solver's terms. Of the others' own, one acts on a whole component."""
    maps, basis = 0.7 + 0.3 * random_complex(2, *MATRIX, seed=5), random_complex(3, 2, seed=6)
    of_water, of_drift = np.array([1, 0.9j]), np.array([0.5, -1])
    of_fat = torch.stack(
        [torch.ones(MATRIX), torch.exp(3j * torch.rand(MATRIX, generator=seeded()))]
    ).cdouble()
    tolerance = 1e-9 if dtype == torch.complex128 else 1e-5
    data = Measurements(MATRIX, frames, maps.to(dtype), tolerance=tolerance, contrasts=2, **options)
    data.motion = lambda *place: Dense(shift(*place).to(dtype), MATRIX, MATRIX)

    def signal(factors):
        return Signal(MATRIX, torch.as_tensor(factors).to(dtype))

    components = {
        "water": Component(SHAPES["water"], signal(of_water)),
        "fat": Component(
            SHAPES["fat"], signal(of_fat), [Term(Identity(SHAPES["fat"]), penalty, WEIGHTS["fat"])]
        ),
        "drift": Component(
            SHAPES["drift"],
            lambda _, state: signal(of_drift) @ Dense(enlarging(state).to(dtype), COARSE, MATRIX),
            [Term(kind, penalty, WEIGHTS["drift"]) for kind in (Identity, CardiacDifference)],
            basis.to(dtype),
        ),
    }
    blocks, samples = [], []
    for frame, (phase, state) in enumerate(np.ndindex(FRAMES)):
        k, weights = (
            random_trajectory(17 + frame, MATRIX, seed=frame),
            torch.linspace(0.3, 1, 17 + frame).double(),
        )
        contrast, b = torch.arange(len(k)) % 3 // 2, random_complex(2, len(k), seed=30 + frame)
        if frame in data.frames.owned:
            given = k, b.to(dtype), weights, contrast
            data.set_frame(frame, *(each.to(data.device) for each in given))
        images = np.stack(
            [
                np.hstack(
                    [
                        np.kron(np.eye(6)[frame], of_water[echo] * np.eye(12)),
                        np.diag(of_fat[echo].numpy().ravel()),
                        np.kron(basis[phase].numpy(), of_drift[echo] * enlarging(state).numpy()),
                    ]
                )
                for echo in range(2)
            ]
        )
        moved, root = shift(phase, state).numpy() @ images[contrast.numpy()], np.sqrt(weights.numpy())
        for coil, values in zip(maps.numpy(), b.numpy(), strict=True):
            blocks.append(
                root[:, None] * np.einsum("sv,svx->sx", fourier_matrix(k, MATRIX) * coil.ravel(), moved)
            )
            samples.append(root * values)
    water = SHAPES["water"]
    differences = {
        "water": np.vstack(
            [spatial_matrix(water), difference_matrix(water, 0, True), difference_matrix(water, 1)]
        ),
        "fat": np.eye(12),
        "drift": np.vstack([np.eye(8), difference_matrix(SHAPES["drift"], 0, True)]),
    }
    rows = [
        (WEIGHTS[name], block_diag(*(each * (other == name) for other, each in differences.items())))
        for name in SHAPES
    ]
    return Mixed(data.with_components(components), np.vstack(blocks), np.concatenate(samples), rows)


def seeded():
    return torch.Generator().manual_seed(1)
