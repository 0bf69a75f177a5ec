"""Estimates from the samples: noise, delays, coil maps, the region of interest, the outer volume, motion."""
