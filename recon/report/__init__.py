"""Figures, animations and HTML reports."""
