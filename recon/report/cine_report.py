"""The report of a cine that ``recon measure`` was given."""

from pathlib import Path
from typing import Any

from recon.io.nifti import Image
from recon.report.measure_figures import ventricle_section
from recon.report.page import write_page
from recon.report.run_folder import LABELS, RecordedHeart, StoredMeasures
from recon.report.survey import survey
from recon.report.viewer import viewer


def draw_cine_report(name: str, image: Image, record: dict[str, Any], folder: Path, path: Path) -> None:
    """From the ``record`` and the images that lie beside it in ``folder``."""
    measures = StoredMeasures.beside(folder, record, image, LABELS)
    heart = RecordedHeart(centre=measures.axes.centre)
    write_page(
        path,
        "cine.html",
        name=name,
        notes=[each for each in record["warnings"] if each not in record["reasons"]],
        shown=viewer(image, heart, measures, survey(image, heart)),
        ventricle=ventricle_section(measures, image.cardiac_bin_s),
    )
