import pytest


@pytest.fixture(autouse=True)
def _composed_once(composed_once):
    pass


@pytest.fixture
def no_figures(monkeypatch):
    """They take longer than a tiny study's solves. Gives the arguments of each report."""
    reports = []
    monkeypatch.setattr(
        "recon.workflows.study.writing.write_study_report", lambda *arguments: reports.append(arguments)
    )
    return reports
