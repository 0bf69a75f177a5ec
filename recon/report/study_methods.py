"""A paper's account of a study, from its configuration and the records of its runs."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from recon.evaluation.statistics import EQUAL_ITERATIONS, LEAST_SUBJECTS, Comparison, is_unsettled
from recon.report.methods import as_text, listed, reconstruction, software, span, write_cited

Values = dict[str, Any]


def write_study_methods(
    folder: Path,
    config: Values,
    comparison: Comparison,
    solves: dict[str, dict[str, Values]],
    runs: dict[tuple[str, str, str], Values],
) -> None:
    """``solves`` are by subject and arm, and ``runs`` are the ``run.json`` by subject, arm and protocol."""
    of_arms = {}
    for arm in comparison.arms:
        settings = [each[arm]["settings"] for each in solves.values()]
        own = [
            run for (_, name, protocol), run in runs.items() if (name, protocol) == (arm, EQUAL_ITERATIONS)
        ]
        sentences = [
            *_acquisition(settings[0]["simulation"]),
            *(reconstruction(own) if own else []),
        ]
        if missing := len(solves) - len(own):
            sentences.append(f"{missing} subject(s) have no record of their run; see config.yaml.")
        of_arms[arm] = sentences
    shared = [each for each in of_arms[comparison.reference] if all(each in own for own in of_arms.values())]
    arms = [
        f"Arm {as_text(arm)}{', the reference' if arm == comparison.reference else ''}. "
        + " ".join(each for each in own if each not in shared)
        for arm, own in of_arms.items()
    ]
    simulations = [each[comparison.reference]["settings"]["simulation"] for each in solves.values()]
    sections = {
        "Subjects": [" ".join(_subjects(simulations))],
        "Reconstruction": [
            " ".join(shared),
            *arms,
            " ".join(_protocols(config["study"], bool(simulations[0]))),
        ],
        "Measures": [" ".join(_measures(comparison))],
        "Statistics": [" ".join(_statistics(comparison))],
        "Software and hardware": [" ".join(software(list(runs.values())))],
    }
    write_cited(folder, sections)


def _subjects(simulations: list[Values | None]) -> Iterator[str]:
    if (first := simulations[0]) is None:
        yield f"{len(simulations)} scan(s) were reconstructed from their raw data."
        return
    images = sum(bool(each and each["anatomy"]) for each in simulations)
    kinds = {
        "numerical chest phantom(s)": len(simulations) - images,
        "supplied image(s) of the chest": images,
    }
    yield f"Scans were simulated from {listed(f'{count} {kind}' for kind, count in kinds.items() if count)}."
    yield (
        f"Each has {first['cardiac_frames']} cardiac and {first['respiratory_frames']} respiratory "
        f"frame(s) over {first['fov_mm']:g} mm, and the heart descends by up to {first['breath_mm']:g} mm."
    )
    if images and first["ejection_fraction"]:
        yield (
            "Where an image has one cardiac phase, a contraction was synthesised that shrinks an "
            f"ellipsoid in the left ventricle by up to {100 * first['ejection_fraction']:g} %."
        )


def _acquisition(simulation: Values | None) -> Iterator[str]:
    if simulation is None:
        return
    yield (
        f"Each frame was sampled along a spiral phyllotaxis [@piccini2011] of {simulation['segments']} "
        f"segments, at {100 * simulation['sampling_ratio']:g} % of the radial Nyquist limit, with "
        f"{simulation['readout_oversampling']}-fold readout oversampling."
    )
    finer, noise = simulation["grid_refinement"], simulation["noise"]
    yield "Samples were computed on " + (
        f"a {finer:g} times finer grid." if finer > 1 else "the reconstruction's own grid."
    )
    yield (
        f"Complex Gaussian noise of {100 * noise:g} % of the blood's signal was added."
        if noise
        else "No noise was added."
    )


def _protocols(design: Values, has_truth: bool) -> Iterator[str]:
    change = "the relative error" if has_truth else "the image, relative to its norm,"
    yield (
        f"Following Yang et al. [@yang2025], each arm ran until an iteration changed {change} by less than "
        f"{design['tolerance']:g}, for at most {design['max_iterations']} iterations; and for "
        f"{design['equal_iterations']} iterations."
    )
    yield "Times and transforms are those of the iterations, without the preparation and the first image."


def _measures(comparison: Comparison) -> Iterator[str]:
    rows = comparison.rows

    def has(column: str, value: str | None = None) -> bool:
        return any(row[column] is not None and value in (None, row[column]) for row in rows)

    if has("relative_error"):
        yield (
            "The relative error is the l2 norm of the magnitude's difference from the truth, over that of "
            "the truth."
        )
    if has("ssim_rest") and comparison.rivals:
        yield (
            "The 3D structural similarity [@wang2004] to the reference was taken at rest and at peak systole."
        )
    if has("outline", "found") or has("outline", "point"):
        yield (
            "The left ventricle was outlined at end-expiration by networks trained on synthetic hearts "
            "[@billot2023]."
        )
    if supplied := sum(row["outline"] == "mask" for row in rows):
        yield (
            f"In {supplied} of {len(rows)} images, the left ventricle was measured within supplied outlines."
        )
    if has("sharpness_per_mm"):
        yield "The sharpness of the blood-myocardium border was measured in the mid short axis."
    if unreliable := sum(not row["reliable"] for row in rows):
        yield (
            f"{unreliable} of {len(rows)} images had no reliable outline, and their volumes and sharpness "
            "were left out."
        )
    if ratings := comparison.ratings:
        readers = {each.reader for each in ratings}
        yield (
            f"{len(readers)} reader(s) gave {len(ratings)} ratings from 0 (not diagnostic) to 4 "
            "(excellent), which were averaged within each subject."
        )
        if comparison.is_blinded:
            yield "They saw the cines after equal iterations, under codes and in a shuffled order."


def _statistics(comparison: Comparison) -> Iterator[str]:
    tested = [
        each.n
        for each in comparison.statistics
        if each.statistic == "mean_difference" and each.value is not None
    ]
    if not tested:
        yield f"No comparison was tested: that needs two arms and {LEAST_SUBJECTS} subjects."
        return
    yield (
        f"Each arm was compared with the reference over {span(tested)} subjects by two-sided paired "
        "t-tests, by linear regression, and by limits of agreement at 1.96 standard deviations "
        "[@bland1986], using SciPy [@virtanen2020]."
    )
    if unsettled := sum(map(is_unsettled, comparison.rows)):
        yield (
            f"{unsettled} of {len(comparison.rows)} results had diverged or not converged, and were counted."
        )
    yield "The p-values were not adjusted for multiple comparisons."
    yield "statistics.csv states each n, and names the subjects that were left out."
