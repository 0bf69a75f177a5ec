"""Estimates of motion: bulk motion and signal drift, and how the heart moves as it breathes and beats."""
