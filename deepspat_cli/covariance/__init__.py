"""Stationary kernels and variograms. Nothing here knows of warps."""
