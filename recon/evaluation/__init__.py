"""Measures of image quality and cardiac function. Cines are (cardiac, x, y, z), and positions RAS mm."""

from recon.evaluation.agreement import bland_altman, linear_regression, paired_t_test
from recon.evaluation.ratings import paired_ratings, read_ratings
from recon.evaluation.sampling import heartbeat
from recon.evaluation.sharpness import border_sharpness
from recon.evaluation.similarity import (
    find_phases,
    framewise_relative_error,
    relative_error,
    ssim,
    ssim_at_phases,
)
from recon.evaluation.ventricle import function_from_masks, function_from_point
from recon.evaluation.views import HeartAxes, reformat, write_reformats

__all__ = [
    "HeartAxes",
    "bland_altman",
    "border_sharpness",
    "find_phases",
    "framewise_relative_error",
    "function_from_masks",
    "function_from_point",
    "heartbeat",
    "linear_regression",
    "paired_ratings",
    "paired_t_test",
    "read_ratings",
    "reformat",
    "relative_error",
    "ssim",
    "ssim_at_phases",
    "write_reformats",
]
