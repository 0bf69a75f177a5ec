"""Lasting jumps in a position that also swings with the breath."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter

# The smallest shift that is told from breathing, in mm.
_LEAST_SHIFT_MM = 1.5
_SHORTEST_POSITION_S, _BREATHS_S = 3.0, 12.0
# A jump is this many times the swing along its direction, which is taken to be at least this many mm.
_OVER_SWING, _LEAST_SWING_MM = 2.5, 0.2
_MOST_CUTS, _FEWEST_POSITIONS, _PRICE_OF_A_STEP = 24, 3, 1.15


def swings(values: np.ndarray, time_s: np.ndarray, steps: list[int]) -> np.ndarray:
    """What (n, columns) values do within a few breaths: without their drift and their jumps at the steps."""
    values = _about_their_means(values, steps)
    width = min(len(time_s), 2 * round(_BREATHS_S / 2 / np.mean(np.diff(time_s))) + 1)
    quick = values - median_filter(values, (width, 1), mode="reflect")
    quick = quick.clip(*np.percentile(quick, [2, 98], axis=0))
    return quick - quick.mean(0)


def find_steps(positions_mm: np.ndarray, time_s: np.ndarray, clear: float = 1.0) -> list[int]:
    """Where the (n, 3) positions jump: the index of the first one after each jump.

    With ``clear`` below 1, doubtful jumps count too.
    """
    least = max(_FEWEST_POSITIONS, round(_SHORTEST_POSITION_S / np.mean(np.diff(time_s))))
    edges = [0, len(time_s)]
    # Cut generously first: the swing is not known while jumps still count towards it.
    for _ in range(_MOST_CUTS):
        cuts = [(*_best_cut(positions_mm[a:b], least), a) for a, b in pairwise(edges)]
        gain, index, start = max(cuts)
        if not gain:
            break
        edges = sorted([*edges, start + index])
    while len(edges) > 2:
        clearness = _clearness(positions_mm, edges)
        if clearness.min() >= clear:
            break
        del edges[1 + int(clearness.argmin())]
    # A brief but large move is found as a longer one, so each cut may now go nearer to its neighbours.
    for cut in 2 * list(range(1, len(edges) - 1)):
        start, stop = edges[cut - 1], edges[cut + 1]
        edges[cut] = start + _best_cut(positions_mm[start:stop], _FEWEST_POSITIONS)[1]
    return edges[1:-1]


def largest_steps(positions_mm: np.ndarray, steps: list[int]) -> list[int]:
    """Those that jump at least half as far as the largest."""
    sizes = np.linalg.norm(_jumps(positions_mm, steps), axis=1)
    return [step for step, size in zip(steps, sizes, strict=True) if size >= sizes.max() / 2]


def cost_of_steps(positions_mm: np.ndarray, steps: list[int]) -> float:
    """What they leave unexplained, raised for each step. Of two accounts of a scan, the lower is better."""
    return float(np.square(_about_their_means(positions_mm, steps)).mean()) * _PRICE_OF_A_STEP ** len(steps)


def _jumps(positions: np.ndarray, steps: list[int]) -> np.ndarray:
    return np.diff([span.mean(0) for span in np.split(positions, steps)], axis=0)


def _about_their_means(values: np.ndarray, steps: list[int]) -> np.ndarray:
    return np.concatenate([span - span.mean(0) for span in np.split(values, steps)])


def _best_cut(positions: np.ndarray, least: int) -> tuple[float, int]:
    """By how much a cut lowers the sum of squares at most, and where."""
    count = len(positions)
    if count < 2 * least:
        return 0.0, 0
    before = np.arange(least, count - least + 1)
    sums = np.cumsum(positions - positions.mean(0), 0)[before - 1]
    gains = (sums**2).sum(1) * count / (before * (count - before))
    return float(gains.max()), int(before[gains.argmax()])


def _clearness(positions: np.ndarray, edges: list[int]) -> np.ndarray:
    """Of each cut; 1 is just enough."""
    about = _about_their_means(positions, edges[1:-1])
    size = np.linalg.norm(about, axis=1)
    usual = about[size <= np.percentile(size, 97)]
    precision = np.linalg.inv(usual.T @ usual / len(usual) + _LEAST_SWING_MM**2 * np.eye(3))
    jumps = _jumps(positions, edges[1:-1])
    over_swing = np.sqrt(np.einsum("ji,ik,jk->j", jumps, precision, jumps))
    return np.minimum(over_swing / _OVER_SWING, np.linalg.norm(jumps, axis=1) / _LEAST_SHIFT_MM)
