"""Differentiable reconstruction of 5D free-running cardiac MRI."""
