"""The statistics of a study: each arm's measures and ratings, and how they compare with the reference's."""

from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from recon.evaluation.agreement import bland_altman, linear_regression, paired_t_test
from recon.evaluation.ratings import Rating, method_name, paired_ratings

CONVERGENCE, EQUAL_ITERATIONS = PROTOCOLS = ("convergence", "equal_iterations")
#: The measures that are summed up, with their titles.
MEASURES = {
    "iterations": "Iterations",
    "transforms": "Transforms",
    "seconds": "Seconds",
    "processor_seconds": "Processor seconds",
    "relative_error": "Relative error",
    "ssim_rest": "SSIM to the reference at rest",
    "ssim_systole": "SSIM to the reference at peak systole",
    "sharpness_per_mm": "Sharpness, 1/mm",
    "ejection_fraction": "Ejection fraction",
    "end_diastolic_ml": "End-diastolic volume, ml",
    "end_systolic_ml": "End-systolic volume, ml",
}
#: Any line fits two subjects, and they say next to nothing of a spread.
LEAST_SUBJECTS = 3
_OF_OUTLINES = ("sharpness_per_mm", "ejection_fraction", "end_diastolic_ml", "end_systolic_ml")
_OF_PAIRS = ("mean_difference", "t", "p", "slope", "intercept", "r_squared", "lower_limit", "upper_limit")


class Statistic(NamedTuple):
    """A row of ``statistics.csv``. A difference is ``solver`` minus ``reference``, which is a line's x."""

    protocol: str
    measure: str
    solver: str
    reference: str
    statistic: str
    value: float | None
    n: int
    left_out: str
    note: str


class Comparison:
    """Of the rows of ``results.csv``, and of ratings of the images after equal iterations.

    ``is_blinded`` says that those were given by codes.
    """

    def __init__(
        self, rows: Sequence[dict[str, Any]], ratings: Sequence[Rating] = (), is_blinded: bool = False
    ) -> None:
        self.rows, self.ratings, self.is_blinded = rows, ratings, is_blinded
        self.subjects, self.arms = (
            [*dict.fromkeys(row[key] for row in rows)] for key in ("subject", "solver")
        )
        self.reference, *self.rivals = self.arms
        self.views = sorted({rating.view for rating in ratings})
        self.statistics = [*self._of_measures(), *self._of_ratings()]

    def values(self, protocol: str, arm: str, measure: str) -> dict[str, float]:
        """By subject, where it was measured, and reliably."""
        rows = [row for row in self._rows(protocol, arm) if measure not in _OF_OUTLINES or row["reliable"]]
        return {row["subject"]: row[measure] for row in rows if row[measure] is not None}

    def pairs(self, protocol: str, arm: str, measure: str) -> dict[str, tuple[float, float]]:
        """The reference's value and the arm's, for the subjects that have both."""
        first, second = (self.values(protocol, name, measure) for name in (self.reference, arm))
        return {subject: (value, second[subject]) for subject, value in first.items() if subject in second}

    def find(self, protocol: str, arm: str, measure: str) -> dict[str, Statistic]:
        return {each.statistic: each for each in self.statistics if each[:3] == (protocol, measure, arm)}

    def _rows(self, protocol: str, arm: str) -> list[dict[str, Any]]:
        return [row for row in self.rows if (row["protocol"], row["solver"]) == (protocol, arm)]

    def _of_measures(self) -> Iterator[Statistic]:
        for protocol in PROTOCOLS:
            for measure in MEASURES:
                if measure not in _OF_OUTLINES and all(row[measure] is None for row in self.rows):
                    continue
                # The reference's SSIM is to itself.
                is_ssim = measure.startswith("ssim")
                for arm in self.rivals if is_ssim else self.arms:
                    values = self.values(protocol, arm, measure)
                    yield from self._stated(
                        protocol, measure, arm, "", list(values), _of_one(list(values.values()))
                    )
                    if arm != self.reference and not is_ssim:
                        pairs = self.pairs(protocol, arm, measure)
                        found = _of_pairs(*np.reshape(list(pairs.values()), (-1, 2)).T)
                        yield from self._stated(protocol, measure, arm, self.reference, list(pairs), found)

    def _of_ratings(self) -> Iterator[Statistic]:
        """A subject counts once, with the mean over its readers."""
        for view in self.views:
            readings: dict[str, dict[str, dict[str, float]]] = {method_name(arm): {} for arm in self.arms}
            for each in (each for each in self.ratings if each.view == view):
                readings[each.method].setdefault(each.subject, {})[each.reader] = each.score
            first, about = readings[method_name(self.reference)], (EQUAL_ITERATIONS, f"rating_{view}")
            for arm in self.arms:
                own = readings[method_name(arm)]
                yield from self._stated(
                    *about, arm, "", list(own), _of_one([fmean(each.values()) for each in own.values()])
                )
                if arm != self.reference:
                    both = [subject for subject in own if own[subject].keys() & first.get(subject, {}).keys()]
                    found = _of_pairs(*paired_ratings(self.ratings, self.reference, arm, view))
                    yield from self._stated(
                        *about, arm, self.reference, both, {key: found[key] for key in _OF_PAIRS[:3]}
                    )

    def _stated(
        self,
        protocol: str,
        measure: str,
        arm: str,
        reference: str,
        counted: list[str],
        found: dict[str, float | str],
    ) -> Iterator[Statistic]:
        """In ``found``, text says why there is no value."""
        left_out = "; ".join(subject for subject in self.subjects if subject not in counted)
        rows = [
            row
            for name in (arm, reference)
            for row in self._rows(protocol, name)
            if row["subject"] in counted
        ]
        unsettled = "; ".join(dict.fromkeys(row["subject"] for row in rows if is_unsettled(row)))
        note = unsettled and f"includes solves that diverged or did not converge: {unsettled}"
        for name, each in found.items():
            value, why = (None, each) if isinstance(each, str) else (float(each), note)
            yield Statistic(protocol, measure, arm, reference, name, value, len(counted), left_out, why)


def is_unsettled(row: dict[str, Any]) -> bool:
    """Whether the solve diverged, or was to converge and did not."""
    reason = row["stop_reason"]
    return reason == "diverged" or (reason == "max_iterations" and row["protocol"] == CONVERGENCE)


def _of_one(values: list[float]) -> dict[str, float | str]:
    return {
        "mean": fmean(values) if values else "no subject",
        "sd": float(np.std(values, ddof=1)) if len(values) >= LEAST_SUBJECTS else "too few subjects",
    }


def _of_pairs(reference: np.ndarray, own: np.ndarray) -> dict[str, float | str]:
    if len(own) < LEAST_SUBJECTS:
        return dict.fromkeys(_OF_PAIRS, "too few subjects")
    limits = bland_altman(own, reference)
    # Rounding alone would give any p.
    varies = np.ptp(own - reference) > 1e-12 * np.abs([own, reference]).max()
    test = paired_t_test(own, reference)[1:3] if varies else ["every difference is the same"] * 2
    fit = (
        linear_regression(reference, own)
        if np.ptp(reference) and np.ptp(own)
        else ["the subjects do not differ"] * 3
    )
    values: list[Any] = [limits.bias, *test, *fit, limits.lower, limits.upper]
    return dict(zip(_OF_PAIRS, values, strict=True))
