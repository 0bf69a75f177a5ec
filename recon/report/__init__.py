"""Figures, animations and HTML reports."""

from recon.report.run_report import write_report

__all__ = ["write_report"]
