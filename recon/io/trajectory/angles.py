"""The angles of computed 2D spokes: the usual schemes, and which of them the data bear out.

Near k = 0 the signal of a bounded object is a polynomial in kx and ky, but only in the true kx and ky.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from recon.errors import ReconError
from recon.io.acquisitions import Protocol
from recon.io.settings import TrajectorySettings
from recon.io.trajectory.shots import SpokeOrder

log = logging.getLogger(__name__)

_RADII = np.linspace(-2, 2, 9)  # cycles per field of view
_DEGREE = 9  # follows an object half as wide again as the field of view
_SHIFTS = np.linspace(-1.6, 1.6, 17)  # samples by which gradient delays may move the crossing
# Samples by which the delays of the two axes may differ from their mean, for any orientation of the axes.
_UNEQUAL = [(a / 4, b / 4) for a in range(-4, 5) for b in range(-4, 5) if a * a + b * b <= 16]
_MAX_COILS = 3
_MIN_SPOKES = 12

_RATIO = (1 + 5**0.5) / 2
_GOLDEN_DEG = 180 / _RATIO
_TINY_GOLDEN = range(2, 16)
_TURNS = range(2, 8)
_REPEATS, _FEWEST = range(2, 33), 8  # of a set of spokes that no counter marks, and the spokes in it
# Misfits: of a scheme good enough to replace the stated one, of one that is wrong, and a negligible one.
_GOOD, _WRONG, _NEGLIGIBLE = 0.2, 0.4, 1e-3
_NEAR_PERFECT, _LEADERS = 0.02, 3
_DRIFT_DEG = 10.0  # over the whole scan
_MAX_SPREAD = 4.0
_ARRIVAL = "in the order of the file"
_ASK = "Set trajectory.angle_step_deg to the angle between spokes, or give --trajectory"


class Crossing:
    """The centre of each spoke, for a range of gradient delays, and free of changes in gain or phase.

    Parameters
    ----------
    data
        (spokes, coils, samples) of full spokes.
    centre, oversampling
        The sample at k = 0, and the samples per cycle per field of view.

    Attributes
    ----------
    spread
        How many times stronger some spokes are at the centre than others. It is high for lines that do not
        cross, such as Cartesian ones.
    """

    def __init__(self, data: np.ndarray, centre: int, oversampling: float) -> None:
        sample = np.arange(data.shape[2])
        data = data / (abs(data).max() or 1)
        middle = (
            data[..., abs(sample - centre) <= 2 * oversampling].transpose(1, 0, 2).reshape(data.shape[1], -1)
        )
        data = np.linalg.eigh(middle @ middle.conj().T)[1][:, -_MAX_COILS:].conj().T @ data

        # (spokes, radii, shifts, coils)
        places = centre + _SHIFTS + oversampling * _RADII[:, None]
        values = (data @ np.sinc(sample[:, None] - places.ravel())).reshape(*data.shape[:2], *places.shape)
        values = values.transpose(0, 2, 3, 1)
        at_zero = values[:, len(_RADII) // 2].transpose(1, 0, 2)
        common = np.linalg.svd(at_zero, full_matrices=False)[2][:, 0]
        # Spokes are also compared at different shifts, which therefore need one phase.
        common *= np.exp(-1j * np.angle(common @ common[len(common) // 2].conj()))[:, None]
        gain = np.einsum("dsc,dc->sd", at_zero, common.conj())
        size = abs(gain)
        self.spread = float(np.percentile(size, 90, 0).max() / (np.percentile(size, 10, 0).max() or 1e-30))
        usual = np.median(size, 0)
        gain = np.where(size > 0.25 * usual, gain, np.where(usual > 0, usual, 1))
        values = values / gain[:, None, :, None]
        varying = values - values.mean(0)
        # What differs between spokes at the rim, or at the crossing itself, says nothing about their angles.
        noise = np.mean(abs(data[..., [0, -1]]) ** 2, 2).sum(1) @ abs(gain) ** -2
        unrest = np.sum(abs(varying[:, len(_RADII) // 2]) ** 2, (0, 2))
        self._floor = (max(noise.min(), unrest.min()) + 1e-6 * len(data)) * len(_RADII)
        self._total = np.sum(abs(varying) ** 2, (0, 1, 3))
        self._values = values.transpose(0, 2, 1, 3).astype(np.complex64)
        self._varying = np.ascontiguousarray(varying).view(float).reshape(len(data) * len(_RADII), -1)

    def misfit(self, angles: np.ndarray, unequal_delays: bool = False) -> float:
        """The share of the differences between spokes that these angles, in radians, leave unexplained.

        It is near 0 for the true angles and near 1 for random ones. An object that looks the same from all
        sides gives 0 for any. A common rotation, or a reflection, changes nothing. With
        ``unequal_delays``, which is slower, the two axes may have different gradient delays.
        """
        count, degree = len(angles), min(_DEGREE, len(angles) // 4)
        x, y = (np.outer(wave(angles), _RADII / _RADII[-1]) for wave in (np.cos, np.sin))
        basis = np.polynomial.chebyshev.chebvander2d(x, y, (degree, degree))
        basis = basis[..., np.add.outer(*[np.arange(degree + 1)] * 2).ravel() <= degree]
        basis = (basis - basis.mean(0)).reshape(count * len(_RADII), -1)
        power, axes = np.linalg.eigh(basis.T @ basis)
        kept = power > 1e-9 * power[-1]
        basis = basis @ (axes[:, kept] / np.sqrt(power[kept]))
        explained = np.square(basis.T @ self._varying).sum(0).reshape(len(_SHIFTS), -1).sum(1)
        left = (self._total - explained).min()
        if unequal_delays:
            waves, single = np.stack([np.cos(2 * angles), np.sin(2 * angles)], 1), basis.astype(np.float32)
            left = min(left, *(self._left(single, waves @ delays) for delays in _UNEQUAL))
        freedom = len(basis) - len(_RADII)
        return float(max(left, 0) * freedom / (freedom - kept.sum()) / (self._total.min() + 4 * self._floor))

    def _left(self, basis: np.ndarray, delays: np.ndarray) -> float:
        """What an orthonormal basis leaves, with a delay for each spoke on top of the best common one."""
        steps = np.rint(delays / (_SHIFTS[1] - _SHIFTS[0])).astype(int)
        shifts = np.clip(np.arange(0, len(_SHIFTS), 2) + steps[:, None], 0, len(_SHIFTS) - 1)
        values = self._values[np.arange(len(delays))[:, None], shifts]
        values = np.ascontiguousarray((values - values.mean(0)).transpose(0, 2, 1, 3))
        varying = values.view(np.float32).reshape(len(basis), -1)
        left = np.square(varying).sum(0) - np.square(basis.T @ varying).sum(0)
        return float(left.reshape(shifts.shape[1], -1).sum(1).min())


@dataclass(frozen=True, eq=False)
class Scheme:
    """Spoke n lies at n times ``step_deg``, modulo ``period_deg``; ``numbers`` has each readout's n."""

    step_deg: float
    numbers: np.ndarray
    order: str
    period_deg: float = 360.0

    def angles(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.radians((self.numbers[rows] * self.step_deg + 1e-9) % self.period_deg - 1e-9)

    def __str__(self) -> str:
        folded = ", modulo 180" if self.period_deg == 180 else ""
        return f"{self.step_deg:.6g} degrees between spokes{folded}, {self.order}"


def choose_scheme(
    order: SpokeOrder, protocol: Protocol, options: TrajectorySettings, rows: np.ndarray, crossing: Crossing
) -> Scheme:
    """The scheme that the settings and the counters state, unless these ``rows`` favour another."""
    stated = list(_stated(order, protocol, options))
    if len(rows) < _MIN_SPOKES:
        log.warning("There are too few spokes to check their angles against the data.")
        return stated[0]
    schemes = stated if options.angle_step_deg else [*stated, *_usual(order, protocol)]
    chosen, misfit, rival = _best(schemes, rows, crossing)
    if options.angle_step_deg:
        if misfit > _WRONG or _best([chosen, *_usual(order, protocol)], rows, crossing)[0] is not chosen:
            log.warning(
                "With %s, the spokes disagree where they cross. Check trajectory.angle_step_deg.", chosen
            )
    elif misfit > _WRONG or (
        chosen not in stated and (rival or misfit > _GOOD or not _is_exact(chosen, rows, crossing))
    ):
        raise ReconError(
            f"With {stated[0]}, the spokes disagree where they cross, and the data single out no other usual "
            f"scheme. {_ASK}."
        )
    elif chosen not in stated:
        log.warning(
            "The data do not fit %s. They fit %s, which is used. trajectory.angle_step_deg overrides that.",
            *(stated[0], chosen),
        )
    elif not _is_exact(chosen, rows, crossing):
        log.warning("Using %s, though the data fit a slightly different step better. %s.", chosen, _ASK)
    elif (
        rival
        and crossing.misfit(np.random.default_rng(0).uniform(0, 2 * np.pi, len(rows)))
        > 2 * misfit + _NEGLIGIBLE
    ):
        log.warning("Using %s, though the data fit %s as well. %s.", chosen, rival, _ASK)
    return chosen


def recognise_scheme(
    order: SpokeOrder, protocol: Protocol, rows: np.ndarray, crossing: Crossing
) -> Scheme | None:
    """The one usual scheme that fits, for a file that says nothing of its trajectory."""
    if len(rows) < 2 * _MIN_SPOKES or crossing.spread > _MAX_SPREAD:
        return None
    chosen, misfit, rival = _best(list(_usual(order, protocol)), rows, crossing)
    if rival or misfit > _GOOD / 2 or not _is_exact(chosen, rows, crossing):
        return None
    log.warning("The file holds no trajectory. Its data fit 2D spokes with %s, which are used.", chosen)
    return chosen


def _best(schemes: list[Scheme], rows: np.ndarray, crossing: Crossing) -> tuple[Scheme, float, Scheme | None]:
    """The first scheme that is nearly the best, its misfit, and any unlike one that is nearly as good."""
    misfits = np.array([crossing.misfit(scheme.angles(rows)) for scheme in schemes])
    # Unequal delays can favour spokes folded into 180 degrees, so the leaders are judged again with those.
    if misfits.min() > _NEAR_PERFECT:
        steps = {(schemes[index].step_deg, schemes[index].order) for index in np.argsort(misfits)[:_LEADERS]}
        for index in {0, *(at for at, each in enumerate(schemes) if (each.step_deg, each.order) in steps)}:
            misfits[index] = crossing.misfit(schemes[index].angles(rows), unequal_delays=True)
    best, least = schemes[int(misfits.argmin())].angles(rows), misfits.min()
    # A whole circle of spokes can nearly be fitted as a half, so small differences count between unlike ones.
    first = next(
        index
        for index, misfit in enumerate(misfits)
        if misfit <= (2 if _alike(schemes[index].angles(rows), best) else 1.1) * least + _NEGLIGIBLE
    )
    chosen = schemes[first]
    close = [index for index in np.argsort(misfits) if misfits[index] <= 1.25 * misfits[first] + _NEGLIGIBLE]
    unlike = (schemes[i] for i in close if not _alike(schemes[i].angles(rows), chosen.angles(rows)))
    return chosen, float(misfits[first]), next(unlike, None)


def _is_exact(scheme: Scheme, rows: np.ndarray, crossing: Crossing) -> bool:
    """Whether a scheme is not merely the nearest to a step that is no usual one."""
    misfit, change = crossing.misfit(scheme.angles(rows)), _DRIFT_DEG / (np.ptp(scheme.numbers) or 1)
    nearby = [replace(scheme, step_deg=scheme.step_deg + times * change) for times in (-1, 1, -3, 3)]
    return all(crossing.misfit(each.angles(rows)) > 0.7 * misfit - _NEGLIGIBLE for each in nearby)


def _alike(a: np.ndarray, b: np.ndarray) -> bool:
    """Within a few degrees, but for a rotation or a reflection."""
    return max(abs(np.mean(np.exp(1j * (a + sign * b)))) for sign in (-1, 1)) > 0.97


def _numberings(order: SpokeOrder) -> Iterator[tuple[np.ndarray, str]]:
    """The ways to number the spokes, the likeliest first."""
    turn, line = order.turn, order.line
    partition = 0 * turn if order.partition is None else order.partition
    # A counter that only keeps step with the file adds nothing, and wraps at 16 bits.
    if line is not None and np.ptp(line) and np.ptp((turn - line) % 2**16):
        yield line, "by the line counter"
    if np.ptp(partition):
        yield _counted_within(partition), "counted in each partition"
    yield turn, _ARRIVAL


def _rare_numberings(order: SpokeOrder) -> Iterator[tuple[np.ndarray, str]]:
    """Of spokes that begin again in each repetition, or whose segments share the values of a line counter."""
    partition = 0 * order.turn if order.partition is None else order.partition
    if order.repetition is not None and np.ptp(order.repetition):
        counted = _counted_within(order.repetition * (np.ptp(partition) + 1) + partition)
        if counted.max() >= _FEWEST:
            yield counted, "counted in each repetition"
    if order.line is not None and np.ptp(order.line) and np.ptp(segment := order.segment.astype(int)):
        yield order.line * (segment.max() + 1) + segment, "by the line counter, in interleaved segments"


def _counted_within(groups: np.ndarray) -> np.ndarray:
    by_group = np.argsort(groups, kind="stable")
    numbers = np.empty(len(groups), int)
    numbers[by_group] = np.arange(len(groups)) - np.searchsorted(groups[by_group], groups[by_group])
    return numbers


def _even(order: SpokeOrder, protocol: Protocol, span_deg: float) -> Iterator[Scheme]:
    """Spokes that divide a half or a whole circle evenly."""
    for numbers, name in _numberings(order):
        from_zero = numbers - numbers.min()
        count = int(from_zero.max() + max(np.gcd.reduce(from_zero), 1))
        yield Scheme(span_deg / count, from_zero, name)
        if protocol.lines and protocol.lines > max(count, numbers.max()):
            yield Scheme(span_deg / protocol.lines, numbers, f"{name}, of the {protocol.lines} planned")
        if name == _ARRIVAL or order.repetition is None:
            continue
        # Real-time sequences turn each repetition into the gaps of the last.
        for turns in _TURNS[: np.ptp(order.repetition)]:
            turned = from_zero + order.repetition % turns / turns
            yield Scheme(span_deg / count, turned, f"{name}, in {turns} interleaved turns")


def _stated(order: SpokeOrder, protocol: Protocol, options: TrajectorySettings) -> Iterator[Scheme]:
    step = options.angle_step_deg
    if options.kind == "golden_radial":
        yield from (Scheme(step or _GOLDEN_DEG, *numbering) for numbering in _numberings(order))
    elif step:
        yield from (Scheme(step, numbers - numbers.min(), name) for numbers, name in _numberings(order))
    else:
        yield from _even(order, protocol, 180)
    if step:
        yield from (Scheme(step, *numbering, 180) for numbering in _numberings(order))


def _usual(order: SpokeOrder, protocol: Protocol) -> Iterator[Scheme]:
    yield from _even(order, protocol, 180)
    yield from _even(order, protocol, 360)
    for scheme in _even(order, protocol, 180):  # with every other spoke reversed
        if not (scheme.numbers % 1).any():
            yield Scheme(180 + scheme.step_deg, scheme.numbers, scheme.order)
    tiny = [180 / (_RATIO + index - 1) for index in _TINY_GOLDEN]
    for numbers, name in _numberings(order):
        # Sequences often round the golden angle, which adds up over thousands of spokes.
        for step in (_GOLDEN_DEG, 111.25, *tiny, *(2 * each for each in tiny), 137.5):
            yield Scheme(step, numbers, name)
        for step in (_GOLDEN_DEG, *tiny[1:]):
            yield Scheme(step, numbers, name, 180)
    yield from _rare(order)


def _rare(order: SpokeOrder) -> Iterator[Scheme]:
    numberings, count = list(_rare_numberings(order)), len(order.turn)
    yield from (Scheme(_GOLDEN_DEG, *numbering) for numbering in numberings)
    for repeats in _REPEATS:
        if count % repeats == 0 and count // repeats >= _FEWEST:
            numberings.append((np.arange(count) % (count // repeats), f"repeated {repeats} times"))
    for numbers, name in numberings:
        yield from (Scheme(span_deg / (numbers.max() + 1), numbers, name) for span_deg in (180, 360))
