"""Agreement between two methods that measured the same subjects."""

from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.stats only when that is used.
from numpy.typing import ArrayLike

from recon.errors import ReconError


class PairedTest(NamedTuple):
    mean_difference: float
    t: float
    p: float
    pairs: int


class Regression(NamedTuple):
    slope: float
    intercept: float
    r_squared: float


class BlandAltman(NamedTuple):
    bias: float
    lower: float
    upper: float


def paired_t_test(first: ArrayLike, second: ArrayLike) -> PairedTest:
    """Two-sided Student's test of first - second. Where every pair is equal, t is 0 and p is 1."""
    first, second = _pairs(first, second)
    mean = float(np.mean(first - second))
    if np.ptp(first - second):
        t, p = scipy.stats.ttest_rel(first, second)
    else:
        t, p = (np.copysign(np.inf, mean), 0) if mean else (0, 1)
    return PairedTest(mean, float(t), float(p), len(first))


def linear_regression(x: ArrayLike, y: ArrayLike) -> Regression:
    """The least-squares line y = slope x + intercept. R^2 is NaN where y is constant."""
    x, y = _pairs(x, y)
    if not np.ptp(x):
        raise ReconError("All values of x are equal, so no line can be fitted. Give subjects that differ.")
    fit = scipy.stats.linregress(x, y)
    return Regression(float(fit.slope), float(fit.intercept), float(fit.rvalue**2) if np.ptp(y) else np.nan)


def bland_altman(first: ArrayLike, second: ArrayLike) -> BlandAltman:
    """The mean of first - second, and its limits of agreement at 1.96 sample standard deviations."""
    difference = np.subtract(*_pairs(first, second))
    bias, half_width = float(difference.mean()), float(1.96 * difference.std(ddof=1))
    return BlandAltman(bias, bias - half_width, bias + half_width)


def _pairs(first: ArrayLike, second: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    a, b = np.asarray(first, float), np.asarray(second, float)
    if a.ndim != 1 or a.shape != b.shape or len(a) < 2:
        raise ReconError(
            f"The measurements have the shapes {a.shape} and {b.shape}. Give at least two pairs."
        )
    if not np.isfinite([a, b]).all():
        raise ReconError("A measurement is NaN or infinite. Leave that subject out of both lists.")
    return a, b
