"""What is made from an image may fail, and the image stays."""

import json

import numpy as np
import pytest

import recon
from recon.io import read_image
from recon.workflows.cli import main
from tests.ball import ball_scan, quick_settings


def test_no_failure_after_the_solve_costs_the_image(tmp_path, monkeypatch, caplog):
    def half_a_report(_, __, path):
        path.write_text("<html>")
        raise MemoryError

    def half_a_series(path, _):
        (path / "cine").mkdir(parents=True)
        (path / "cine/1.dcm").write_text("DICM")
        raise OSError(28, "No space left on device")

    settings = quick_settings()
    settings.output.report = settings.output.dicom = settings.output.measure = True
    with monkeypatch.context() as broken:
        broken.setattr("recon.workflows.run.writing.draw_report", half_a_report)
        broken.setattr("recon.workflows.run.writing.write_dicom", half_a_series)
        broken.setattr("recon.workflows.run.writing.measure_new_run", lambda _: 1 / 0)
        result = recon.run(ball_scan(), tmp_path, settings)
        before, settings.output.overwrite = (tmp_path / "run.json").read_bytes(), True
        with pytest.raises(OSError, match="No space left"):
            recon.run(ball_scan(radius=30), tmp_path, settings)
    assert (tmp_path / "run.json").read_bytes() == before
    np.testing.assert_allclose(
        read_image(tmp_path / "image.nii.gz").frame(0, 0), abs(result.frame(0, 0)), rtol=1e-6
    )
    warnings = " ".join(json.loads((tmp_path / "run.json").read_text())["warnings"])
    assert "not its report (MemoryError" in warnings and "No space left" in warnings
    assert "not its measures (ZeroDivisionError" in caplog.text
    assert not (tmp_path / "report.html").exists() and not (tmp_path / "dicom").exists()
    assert main(["report", str(tmp_path)]) == 0 and (tmp_path / "report.html").exists()
