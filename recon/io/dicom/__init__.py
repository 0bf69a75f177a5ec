"""Cine series as DICOM files."""
