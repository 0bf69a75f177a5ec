"""One contract for every operator and back end."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

from recon.errors import ReconError
from recon.operators import (
    NUFFT,
    CardiacDifference,
    CoilSensing,
    Crop,
    DensityWeighting,
    FiniteDifference,
    Framewise,
    Identity,
    PhaseRamp,
    Resample,
    RespiratoryDifference,
    SpatialDifference,
    Toeplitz,
)
from tests.dense import (
    difference_matrix,
    fourier_matrix,
    random_complex,
    random_trajectory,
    relative_error,
    spatial_matrix,
)

SHAPE, MOVIE = (5, 4, 3), (3, 4, 2, 3, 2)
EXACT, INTERPOLATED = 1e-6, 3e-3


def nufft(backend, shape):
    k = random_trajectory(30, shape)
    return NUFFT(k, shape, backend), fourier_matrix(k, shape), INTERPOLATED


def coils():
    maps = random_complex(2, *SHAPE, seed=3)
    return CoilSensing(maps), np.vstack([np.diag(m.numpy().ravel()) for m in maps]), EXACT


def density():
    weights = torch.linspace(0, 2, 30, dtype=torch.float64)
    return DensityWeighting(weights), np.diag(np.sqrt(weights.numpy())), EXACT


def frames(backend):
    ks = [random_trajectory(count, SHAPE, seed=count) for count in (7, 0, 12, 3)]
    operator = Framewise([NUFFT(k, SHAPE, backend) for k in ks], (2, 2))
    return operator, block_diag(*[fourier_matrix(k, SHAPE) for k in ks]), INTERPOLATED


def encoding():
    (w, dense_w, _), (f, dense_f, _), (s, dense_s, _) = density(), nufft("finufft", SHAPE), coils()
    return w @ f @ s, np.kron(np.eye(2), dense_w @ dense_f) @ dense_s, INTERPOLATED


def toeplitz(shape):
    (f, dense, _), weights = nufft("finufft", shape), density()[0].weights
    return Toeplitz(Toeplitz.kernel_of(f, weights)), dense.conj().T * weights.numpy() @ dense, INTERPOLATED


def algebra():
    d, dense = SpatialDifference(SHAPE), spatial_matrix(SHAPE)
    return (2 - 1j) * (d.H @ d) + Identity(SHAPE), (2 - 1j) * dense.T @ dense + np.eye(60), EXACT


def ramp():
    k, shift = random_trajectory(30, SHAPE).view(5, 6, 3), random_complex(5, 3).real
    return (
        PhaseRamp(k, shift),
        np.diag(np.exp(-2j * np.pi * np.einsum("rsd,rd->rs", k, shift)).ravel()),
        EXACT * 10,
    )


def crop():
    x, y, z = np.eye(4, 5, -1), np.eye(4)[1:3], np.eye(4, 3, 1)
    return Crop(SHAPE, (slice(-1, 3), slice(1, 3), slice(1, 5))), np.kron(np.kron(x, y), z), EXACT


def resample(matrix, shift):
    """The Fourier series of the frequencies that both grids hold, at the new voxels."""
    dense = np.ones((1, 1))
    for old, new, moved in zip(SHAPE, matrix, shift, strict=True):
        k = np.arange(min(old, new)) - min(old, new) // 2
        distances = np.subtract.outer(
            (np.arange(new) - new // 2) / new, (np.arange(old) - old // 2 + moved) / old
        )
        dense = np.kron(dense, np.exp(2j * np.pi * distances[..., None] * k).sum(-1) / old)
    return Resample(SHAPE, matrix, shift), dense, EXACT * 10


CASES = {
    **{
        f"{backend}{shape}": partial(nufft, backend, shape)
        for backend in ("finufft", "torchkbnufft")
        for shape in (SHAPE, (9, 8, 7), (7, 6, 1))
    },
    **{f"frames-{backend}": partial(frames, backend) for backend in ("finufft", "torchkbnufft")},
    **{f"toeplitz{shape}": partial(toeplitz, shape) for shape in ((9, 8, 7), (7, 6, 1))},
    "coils": coils,
    "density": density,
    "encoding": encoding,
    "algebra": algebra,
    "ramp": ramp,
    "crop": crop,
    "resample": partial(resample, (8, 3, 3), (0, 0, 0)),
    "resample-shifted": partial(resample, (4, 6, 3), (0.3, -1.6, 1)),
    "difference": lambda: (FiniteDifference(SHAPE, -2), difference_matrix(SHAPE, 1), EXACT),
    "difference-cyclic": lambda: (
        FiniteDifference(MOVIE, 1, True),
        difference_matrix(MOVIE, 1, cyclic=True),
        EXACT,
    ),
    "spatial": lambda: (SpatialDifference(SHAPE), spatial_matrix(SHAPE), EXACT),
    "spatial-2d": lambda: (SpatialDifference((4, 3, 1)), spatial_matrix((4, 3, 1)), EXACT),
    "cardiac": lambda: (CardiacDifference(MOVIE), difference_matrix(MOVIE, 0, cyclic=True), EXACT),
    "respiratory": lambda: (RespiratoryDifference(MOVIE), difference_matrix(MOVIE, 1), EXACT),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]()


def in_precision(operator, dtype):
    for module in operator.modules():
        for name, buffer in module.named_buffers(recurse=False):
            setattr(module, name, buffer.to(dtype if buffer.is_complex() else dtype.to_real()))
    return operator


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_both_directions_match_the_dense_matrix_on_a_batch(case, dtype):
    operator, dense, tolerance = case
    operator = in_precision(operator, dtype)
    for apply, matrix in ((operator, dense), (operator.H, dense.conj().T)):
        values = random_complex(2, *apply.input_shape, dtype=dtype)
        result = apply(values)
        assert (result.shape, result.dtype) == ((2, *apply.output_shape), dtype)
        assert relative_error(result, values.reshape(2, -1).numpy() @ matrix.T) < tolerance


def test_adjointness(case):
    operator = case[0]
    x, y = random_complex(*operator.input_shape), random_complex(*operator.output_shape, seed=1)
    left = torch.vdot(y.flatten(), operator(x).flatten())
    assert abs(left - torch.vdot(operator.adjoint(y).flatten(), x.flatten())) < 1e-10 * abs(left)


@pytest.mark.parametrize(
    "check", [torch.autograd.gradcheck, pytest.param(torch.autograd.gradgradcheck, marks=pytest.mark.slow)]
)
def test_derivatives(case, check):
    operator = case[0]
    x = random_complex(*operator.input_shape).requires_grad_()
    assert check(lambda x: operator(x) ** 2, x, fast_mode=True, nondet_tol=1e-10)


def test_strided_conjugated_and_expanded_tensors_are_read_by_value(case):
    operator, dense, tolerance = case
    x = random_complex(*operator.input_shape, 2)[..., 0].conj().requires_grad_()
    result = operator(x)
    assert relative_error(result.detach(), dense @ x.detach().resolve_conj().numpy().ravel()) < tolerance
    (gradient,) = torch.autograd.grad(result.sum().real, x)
    assert np.allclose(gradient.resolve_conj().numpy().ravel(), dense.conj().sum(0), atol=3 * tolerance)


def test_a_wrong_shape_is_refused(case):
    with pytest.raises(ReconError, match="last axes"):
        case[0](random_complex(*case[0].input_shape, 11))


@pytest.mark.parametrize("name", [name for name in CASES if "finufft" not in name])
def test_results_stay_on_the_device(name, device):
    operator, dense, tolerance = CASES[name]()
    for module in operator.to(device).modules():
        if isinstance(module, NUFFT):
            module.backend = "auto"
    x = random_complex(*operator.input_shape)
    result = operator(x.to(device))
    assert result.device.type == operator.adjoint(result).device.type == device
    assert relative_error(result.cpu(), dense @ x.numpy().ravel()) < tolerance


def test_a_shift_and_a_weight_of_zero_have_their_gradients():
    k, x = random_trajectory(30, SHAPE).double(), random_complex(30)
    assert torch.autograd.gradcheck(
        lambda shift: PhaseRamp(k, shift)(x), torch.full((3,), 0.1).double().requires_grad_()
    )
    weights = torch.zeros(30, dtype=torch.float64, requires_grad=True)
    DensityWeighting(weights)(x).abs().square().sum().backward()
    assert torch.allclose(weights.grad, x.abs().square())


def test_an_operator_prints_as_its_expression():
    d = SpatialDifference(SHAPE)
    assert str(encoding()[0]) == "DensityWeighting @ NUFFT @ CoilSensing: (5, 4, 3) -> (2, 30)"
    assert (
        (d + d).H @ (2 * d)
    ).expression() == "(SpatialDifference + SpatialDifference).H @ 2 * SpatialDifference"


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4, pytest.param(1e-5, marks=pytest.mark.slow)])
def test_torchkbnufft_reaches_the_tolerance(tolerance):
    shape = (12, 11, 10)
    k, x = random_trajectory(300, shape), random_complex(*shape)
    found = NUFFT(k, shape, "torchkbnufft", tolerance)(x)
    assert relative_error(found, fourier_matrix(k, shape) @ x.numpy().ravel()) < 1.1 * tolerance


def test_torchkbnufft_says_what_it_cannot_reach(caplog):
    from recon.operators.backends.kaiser_bessel import _kernel

    assert _kernel.__wrapped__(1e-8) == _kernel(1e-5)
    assert "cannot reach a tolerance of 1e-08" in caplog.text
