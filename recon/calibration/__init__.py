"""Estimates from the samples: noise, delays, coils and their maps, the heart's region, the outer volume."""
