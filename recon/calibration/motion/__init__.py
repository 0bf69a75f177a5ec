"""Estimates of motion: bulk motion and signal drift, and the heart's path through a breath."""
